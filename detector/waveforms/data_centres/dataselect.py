"""This module fetches miniSEED records from an FDSN dataselect service, in requests that the server accepts."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from detector.core.config.channels import SeedCodes
from detector.core.datatypes.timebase import DAY_NS, NS
from detector.waveforms.data_centres.client import TooLarge, ask, fdsn_time
from detector.waveforms.data_centres.replies import Replies, ReplyRecord
from detector.waveforms.data_centres.restrictions import Restrictions
from detector.waveforms.data_centres.service import DataCentre
from detector.waveforms.files.piece import Line

_MOST_LINES = 500
OWN_PARAMETERS = ("quality",)


class Dataselect:
    """This class is a client of one dataselect service. The client learns the server's size limits and restrictions."""

    def __init__(self, service: DataCentre, most_ns: int = DAY_NS) -> None:
        """Prepare requests to a data centre. A bulk request is full once its time spans add up to `most_ns`."""
        # The scope is left out, because a cluster's worker lacks the command's other inputs.
        self._service, self._most_ns = DataCentre(service.address), most_ns
        self.parameters = [f"{key}={service.query[key]}" for key in OWN_PARAMETERS if key in service.query]
        self._most_lines, self._longest_ns = _MOST_LINES, DAY_NS
        self.restrictions, self.replies = Restrictions(str(service)), Replies(str(service))

    def in_batches(self, lines: Iterable[Line], work: Callable[[list[Line]], object]) -> None:
        """Call `work` with batches of request lines, each of which names a channel and a time span.

        If `work` raises TooLarge, halve this batch and all later batches.
        """
        waiting = deque(lines)
        while waiting:
            batch, remaining_ns = list[Line](), self._most_ns
            while waiting and len(batch) < self._most_lines and remaining_ns > 0:
                line = waiting.popleft()
                if (end_ns := line.start_ns + self._longest_ns) < line.end_ns:
                    waiting.appendleft(line._replace(start_ns=end_ns))
                batch.append(line._replace(end_ns=min(end_ns, line.end_ns)))
                remaining_ns -= batch[-1].length_ns
            try:
                work(batch)
            except TooLarge as error:
                if len(batch) > 1:
                    self._most_lines = len(batch) // 2
                elif batch[0].length_ns > NS:
                    self._longest_ns = -(-batch[0].length_ns // (2 * NS)) * NS
                else:
                    raise TooLarge(f"{error}, even for one second of {batch[0].channel}") from None
                waiting.extendleft(reversed(batch))

    def records(self, lines: Sequence[Line]) -> dict[str, list[ReplyRecord]] | None:
        """Request these channels' time spans, and return each channel's records in time order, without duplicates.

        None means that there is certainly no open data. Any other result may be incomplete, since a server that states
        no length may have stopped between two records. Spans that the server refuses are noted in `restrictions`.
        """
        answers: list[list[ReplyRecord] | None] = []
        self.restrictions.request_open(lines, lambda part: answers.append(self._request(part)))
        if all(answer is None for answer in answers):
            return None
        found: dict[str, dict[ReplyRecord, None]] = {}
        for record in (one for answer in answers for one in answer or ()):
            found.setdefault(record.channel, {})[record] = None
        return {channel: sorted(records, key=lambda record: record.start_ns) for channel, records in found.items()}

    def _request(self, lines: Sequence[Line]) -> list[ReplyRecord] | None:
        rows = [
            f"{' '.join(code or '--' for code in SeedCodes.of(name))} {fdsn_time(start_ns)} {fdsn_time(end_ns + 999)}"
            for name, start_ns, end_ns in lines
        ]
        parse = partial(self.replies.records, sorted({line.channel for line in lines}))
        return ask(self._service, "dataselect", "\n".join([*self.parameters, *rows, ""]), parse)
