"""This module selects the channels and the parts of an archive that a job needs."""

from collections.abc import Collection, Iterable, Mapping

from detector.core.config.channels import is_chosen, renamed
from detector.core.config.schema import ChannelsConfig
from detector.core.datatypes.spans import Spans
from detector.core.datatypes.timebase import NS
from detector.core.io.errors import InputError, some
from detector.waveforms.files.piece import Line, Piece, Remote


def chosen_names(channels: Collection[str], config: ChannelsConfig) -> dict[str, str]:
    """Map the id of each channel that the configuration chooses to the id after renaming.

    Raise InputError if no channel is chosen.
    """
    if not (names := {old: new for old in channels if is_chosen(new := renamed(old, config), config)}):
        cause = "channels.include and channels.exclude leave none of the data's channels"
        raise InputError(f"{cause}: {some(sorted(channels))}")
    return names


def touching(pieces: Iterable[Piece], spans_ns: Iterable[tuple[int, int]], channels: Collection[str]) -> list[Piece]:
    """Return the pieces of files that hold any of the channels and overlap any of the (start, end) spans."""
    return needed(pieces, dict.fromkeys(channels, Spans(spans_ns)))


def needed(pieces: Iterable[Piece], wanted: Mapping[str, Spans]) -> list[Piece]:
    """Return, in time order, the pieces of an archive that may hold the times that `wanted` gives for each channel.

    A piece from a data centre is narrowed down to the wanted times, in whole seconds.
    """
    anywhere = Spans(span for spans in {id(spans): spans for spans in wanted.values()}.values() for span in spans)
    found = []
    for piece in pieces:
        if not anywhere.touches(piece.start_ns, piece.end_ns) or not any(name in wanted for name, _ in piece.rates):
            continue
        if not piece.remote:
            found.append(piece)
        elif lines := [part for line in piece.all_lines() for part in _parts(line, wanted.get(line.channel, Spans()))]:
            found.append(piece.remote.piece(lines))
    return sorted(found, key=lambda piece: piece.start_ns)


def _parts(line: Line, spans: Spans) -> list[Line]:
    seconds = Spans((start // NS * NS, -(-end // NS) * NS) for start, end in spans.within(line.start_ns, line.end_ns))
    return [Line(line.channel, *span) for span in seconds.within(line.start_ns, line.end_ns)]


def fetch_together(pieces: Iterable[Piece]) -> dict[Remote, list[Line]]:
    """Download those pieces of an archive that lie at data centres, in a few bulk requests.

    Reading the pieces would otherwise make one request for each. Return the channels and times that were needed of each
    data centre.
    """
    lines: dict[Remote, list[Line]] = {}
    for piece in pieces:
        if piece.remote:
            lines.setdefault(piece.remote, []).extend(piece.all_lines())
    for remote, remote_lines in lines.items():
        remote.fetch(remote_lines)
    return lines
