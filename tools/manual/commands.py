"""The command line, for the pictures that show its output."""

from wavehash.cli.main import main


def wavehash(arguments: str) -> None:
    if status := main(arguments.split()):
        raise SystemExit(status)
