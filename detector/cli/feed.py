"""`wavehash feed`."""

import argparse
import math
import sys

from detector.cli.options import Commands, add_command, add_data, positive

_PACKET_SAMPLES = 4096


def register(commands: Commands) -> None:
    parser = add_command(commands, "feed", feed)
    add_data(parser)
    parser.add_argument("--bind", default="tcp://127.0.0.1:5555", metavar="URL", help="default: %(default)s")
    parser.add_argument(
        "--speed",
        type=speed,
        default=1.0,
        metavar="FACTOR",
        help="1 is real time (the default); 'max' is as fast as the subscriber takes it",
    )
    parser.add_argument(
        "--packet-seconds",
        type=positive,
        metavar="S",
        help=f"default: 1, or less to stay within {_PACKET_SAMPLES} samples",
    )


def speed(text: str) -> float:
    return math.inf if text == "max" else positive(text)


def feed(args: argparse.Namespace) -> None:
    """Play waveform files onto a ZeroMQ socket."""
    from detector.service.feed import Feed, paced
    from detector.sources.archive import Archive, packets

    archive, sent = Archive(args.data), 0
    seconds = args.packet_seconds or min(1.0, _PACKET_SAMPLES / max(rate for _, rate in archive.rates))
    with Feed(args.bind) as socket:

        def await_subscriber() -> None:
            if not socket.subscribed(0):
                print(f"waiting for a subscriber on {socket.endpoint}", file=sys.stderr)
                while not socket.subscribed(1):
                    pass

        print(f"{len(archive.channels)} channels, {archive.describe_span()}, on {socket.endpoint}", file=sys.stderr)
        await_subscriber()
        for packet in paced(packets(archive.pieces, seconds), args.speed):
            await_subscriber()
            socket.send(packet)
            sent += 1
        socket.finish(packet)
    print(f"sent {sent} packets", file=sys.stderr)
