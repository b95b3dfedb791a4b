"""This module extracts the records from a dataselect service's replies, which may be damaged or may have broken off.

Damage in the data centre's archive costs only the damaged bytes, as in a file. A reply that broke off must be requested
again. Both can end in half a record, but only damage comes back unchanged.
"""

import hashlib
import logging
from collections.abc import Sequence
from typing import NamedTuple

from detector.core.datatypes.timebase import NS, format_time
from detector.core.io.errors import some
from detector.waveforms.files import mseed

log = logging.getLogger(__name__)

_SHORTEST_RECORD_BYTES = 128  # The length of every miniSEED 2 record is a multiple of this.
_INTERRUPTION = b"#STREAMERROR"  # EarthScope's servers append this mark to a reply that they could not finish.


class ReplyRecord(NamedTuple):
    """A reply record holds the bytes of one miniSEED record, with the times of the first and the last sample."""

    channel: str
    start_ns: int
    last_ns: int
    due_ns: int  # The sample after the record's last sample is due at this time.
    rate: float
    content: bytes

    @property
    def period_ns(self) -> int:
        return round(NS / self.rate)


class Replies:
    """This class reads one server's replies, and warns once about each damaged range of bytes."""

    def __init__(self, server: str) -> None:
        self._server, self._last_cut_reply = server, b""
        # This maps the digest of damaged bytes to the places where the bytes were met.
        self._damage: dict[bytes, set[str]] = {}

    @property
    def has_met_damage(self) -> bool:
        return bool(self._damage)

    def records(self, channels: Sequence[str], content: bytes, is_delimited: bool) -> list[ReplyRecord]:
        """Return the undamaged records of a reply for these channels. Raise ValueError if the reply broke off.

        `is_delimited` tells whether HTTP marked the end of the reply, by a length or by a last chunk.
        """
        parts = list(mseed.records_in(content))
        if parts and isinstance(last := parts[-1], mseed.Damage) and not self._is_damage(content, last, is_delimited):
            raise ValueError(f"from byte {last.start} of {len(content)} on, it is no miniSEED record")
        records: list[ReplyRecord] = []
        for part in parts:
            if isinstance(part, mseed.Damage):
                self._warn(content, part, records[-1] if records else None, channels)
            elif packet := part.packet:
                due_ns = packet.start_ns + round(len(packet.samples) * NS / packet.rate)
                times = packet.start_ns, due_ns - round(NS / packet.rate), due_ns
                records.append(ReplyRecord(packet.channel, *times, packet.rate, content[part.start : part.end]))
        return records

    def _is_damage(self, content: bytes, end: mseed.Damage, is_delimited: bool) -> bool:
        """Tell whether the unreadable end of a reply is damage, and not an interruption or some other kind of file."""
        if _INTERRUPTION in content[end.start :]:
            return False
        if _digest(content[end.start :]) in self._damage:
            return True
        if end.cut_off:
            before, self._last_cut_reply = self._last_cut_reply, _digest(content)
            is_repeated = before == self._last_cut_reply
            return is_repeated and (end.start > 0 or (is_delimited and mseed.recognises(content)))
        fits_records = len(content) % _SHORTEST_RECORD_BYTES == 0 and not content.lstrip().startswith(b"<")
        return end.start > 0 or mseed.recognises(content) or fits_records

    def _warn(self, content: bytes, damage: mseed.Damage, before: ReplyRecord | None, channels: Sequence[str]) -> None:
        places = self._damage.setdefault(_digest(content[damage.start : damage.end]), set())
        place = f"after {before.channel} at {format_time(before.last_ns)}" if before else f"for {some(channels)}"
        # The request for the rest of a line brings the damaged last record again, with no record before it.
        if place not in places and (before or not places):
            said = "%s: skipped bytes %d to %d of a reply, %s, which are no whole record: %s"
            log.warning(said, self._server, damage.start, damage.end, place, damage.cause)
        places.add(place)


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()
