"""This module defines `wavehash feed`, which plays waveform files as a live stream for a daemon to receive."""

import argparse
import math
import ssl
import sys
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

from detector.core.io.errors import InputError, counted
from wavehash.cli.options import Commands, add_command, add_data, add_optional_config, optional_config, positive

_PACKET_SAMPLES = 4096


def register(commands: Commands) -> None:
    parser = add_command(commands, "feed", feed)
    add_data(parser)
    add_optional_config(parser)
    parser.add_argument(
        "--bind",
        default="tcp://127.0.0.1:5555",
        metavar="URL",
        help="ZeroMQ's tcp:// or ipc://, or seedlink://HOST:PORT, or seedlinks:// for TLS; default: %(default)s",
    )
    parser.add_argument(
        "--speed",
        type=speed,
        default=1.0,
        metavar="FACTOR",
        help="how many times faster than real time, or 'max' for as fast as the client reads; default: 1",
    )
    parser.add_argument(
        "--key", type=Path, metavar="FILE", help="a secret CURVE key; or for TLS, a PEM file of key and certificate"
    )
    zeromq, seedlink = parser.add_argument_group("ZeroMQ"), parser.add_argument_group("SeedLink")
    zeromq.add_argument(
        "--packet-seconds",
        type=positive,
        metavar="S",
        help=f"the length of a packet; default: 1, or {_PACKET_SAMPLES} samples if that is shorter",
    )
    seedlink.add_argument("--protocol", type=int, choices=[3, 4], help="offer this version only")
    seedlink.add_argument("--miniseed", type=int, choices=[2, 3], default=2, help="the records' version; default: 2")
    seedlink.add_argument(
        "--record-bytes",
        type=int,
        choices=[2**n for n in range(8, 17)],
        default=512,
        metavar="N",
        help="the length of a record; default: 512",
    )
    seedlink.add_argument(
        "--first-sequence",
        type=sequence,
        default=0,
        metavar="N",
        help="the sequence number of the first record; default: 0",
    )


def speed(text: str) -> float:
    return math.inf if text == "max" else positive(text)


def sequence(text: str) -> int:
    if not 0 <= int(text) < 2**63:
        raise ValueError(text)
    return int(text)


def feed(args: argparse.Namespace) -> None:
    """Play waveform files onto a ZeroMQ socket, or serve them as a SeedLink server."""
    from detector.waveforms.live.seedlink.address import is_seedlink

    (_serve_seedlink if is_seedlink(args.bind) else _publish_zeromq)(args)


def _publish_zeromq(args: argparse.Namespace) -> None:
    """Send the files as packets on a ZeroMQ socket, and pause whenever the socket has no subscriber."""
    from detector.waveforms.files.archive import Archive, packets
    from detector.waveforms.playback.zeromq import Feed, paced

    archive, sent = Archive(args.data, optional_config(args)), 0
    seconds = args.packet_seconds or min(1.0, _PACKET_SAMPLES / max(rate for _, rate in archive.rates))
    with Feed(args.bind, args.key) as socket:

        def await_subscriber() -> None:
            if not socket.subscribed(0):
                print(f"waiting for a subscriber on {socket.endpoint}", file=sys.stderr)
                while not socket.subscribed(1):
                    pass

        channels = counted(len(archive.channels), "channel")
        print(f"{channels}, {archive.describe_span()}, on {socket.endpoint}", file=sys.stderr)
        await_subscriber()
        for packet in paced(packets(archive.pieces, seconds), args.speed):
            await_subscriber()
            socket.send(packet)
            sent += 1
        socket.finish(packet)
    print(f"sent {sent} packets", file=sys.stderr)


def _serve_seedlink(args: argparse.Namespace) -> None:
    """Serve the files over SeedLink until SIGTERM or Ctrl-C, because a client may reconnect and ask for more."""
    from detector.core.io.listener import Listener
    from detector.waveforms.files.archive import Archive
    from detector.waveforms.live.seedlink.address import parse_url
    from detector.waveforms.playback.clock import Playback
    from detector.waveforms.playback.records import Records
    from detector.waveforms.playback.seedlink import Offer, Session

    address, archive = parse_url(args.bind), Archive(args.data, optional_config(args))
    if address.tls != bool(args.key):
        raise InputError(f"{args.bind}: seedlinks:// and --key go together")
    with tempfile.TemporaryFile() as spool:
        records = Records(archive, spool, args.record_bytes, args.miniseed)
        versions = [args.protocol] if args.protocol else [3, 4]
        offer = Offer(records, Playback(args.speed), versions, args.first_sequence, args.key and _tls(args.key))
        with Listener(address.host, address.port, partial(Session, offer)) as server, suppress(KeyboardInterrupt):
            url = f"seedlink{'s' * address.tls}://{server.address}"
            print(f"{len(records.index)} records, {archive.describe_span()}, on {url}", file=sys.stderr)
            server.serve_forever()


def _tls(key: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(key)
    except OSError as error:
        raise InputError(f"{key}: not a readable PEM file with a key and its certificate: {error.strerror}") from None
    return context
