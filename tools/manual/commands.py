"""This module runs wavehash's commands, for the pictures that show their output."""

from wavehash.cli.main import main


def wavehash(arguments: str) -> None:
    if status := main(arguments.split()):
        raise SystemExit(status)
