"""This module does the work of each turn of the daemon's loop, from arriving packets to stored detections.

Whatever is in the spool, and is not on record as searched, will be searched. The *horizon* is the time up to which the
live search may read, and the *position* is the time up to which the live search has stored its detections.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from detector.core.config.channels import is_chosen
from detector.core.config.schema import Config
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.spans import Coverage, Spans
from detector.core.datatypes.timebase import LIMIT_NS, format_time, to_ns
from detector.core.io.errors import RunError
from detector.daemon.holes import HoleLog
from detector.daemon.intake import Intake
from detector.daemon.monitoring.tally import WorkTally
from detector.daemon.searches.horizon import Horizon
from detector.daemon.searches.late_data import LateData
from detector.daemon.searches.live_search import LiveSearch
from detector.daemon.searches.sweep import margin_ns
from detector.daemon.state.ledger import Ledger, is_future
from detector.daemon.state.spool import NewSamples, Spool
from detector.daemon.state.store import Store
from detector.search.search import Search

log = logging.getLogger(__name__)

_SHORTEST_SILENCE_SECONDS = 1.0
_TRIM_SECONDS = 0.25


class Pipeline:
    """The pipeline spools packets, searches live and late data, and commits the detections to the store.

    The caller supplies the clock: `now` is always in monotonic seconds. While there is no template, the pipeline has a
    configuration in place of a search, and only spools.
    """

    def __init__(
        self,
        search: Search | Config,
        spool: Spool,
        store: Store,
        now: float,
        earliest_ns: int | None = None,
        *,
        any_channel: bool = False,
    ) -> None:
        """Resume from the store's position. Data from before `earliest_ns` only warms up the filters.

        With `any_channel`, all channels that the configuration chooses are spooled, and not only those of the library.
        """
        self.spool, self.store = spool, store
        self.intake, self.holes = Intake(spool), HoleLog()
        self.on_new: Callable[[Coverage], object] = lambda new: None
        self.in_use = Spans()  # The learner is reading these times, so the spool keeps them in memory.
        self.channels: list[str] = []
        self._any_channel = any_channel
        self.position_ns = store.position_ns
        self.unsearched = Coverage()
        self.searched_again_seconds = 0.0
        self._earliest_ns = -LIMIT_NS if earliest_ns is None else earliest_ns
        self._first_ns: int | None = None  # The data of a new state folder began at this time.
        self._live: LiveSearch | None = None
        self._late: LateData | None = None
        self._ending: Iterator[Coverage] | None = None
        self._ended, self._heard_at, self._trimmed_at = False, now, -math.inf
        self.tally = WorkTally(self.intake.counts)
        self._begin(search)

    def use(self, search: Search | Config, now: float) -> None:
        """Store the detections that can no longer change, and then switch to another library or configuration."""
        self.commit(now)
        polarity, channels = self.search and self.ledger.polarity, self.config.channels
        self._begin(search)
        if polarity and channels == self.config.channels:
            self.ledger.polarity = polarity

    def take(self, packets: Sequence[Packet], now: float) -> None:
        """Put the packets into the spool, and note their new samples as due for a search."""
        began = time.perf_counter()
        if self._any_channel and (further := self.intake.further_channels(packets, self.config)):
            self._listen_to([*self.channels, *further])
        passed_ns = self.horizon.time_ns  # A packet may make the horizon leap.
        taken, new, is_news = self.intake.take(packets, self.config, self.horizon, now, time.time_ns())
        if is_news:
            self._heard_at = now
            self._go_on(NewSamples(taken, new), passed_ns, now)
        self.intake.counts.packets += len(packets)
        self.tally.spent("spool", time.perf_counter() - began)

    def live_channels(self, now: float) -> list[str]:
        """Return the channels that punctually deliver data in which a template could be found. Any thread may ask."""
        return [name for name in self.horizon.live_channels(now) if self.intake.is_searchable(name, self.config)]

    def search_live(self, now: float, *, last: bool = False) -> bool:
        """Search the next block of the newest data, and return whether there was work.

        `last` says that the stream has ended.
        """
        if now - self._trimmed_at >= _TRIM_SECONDS:
            self._trim(now)
        silence_seconds = max(self.config.latency_seconds, _SHORTEST_SILENCE_SECONDS)
        if (held := self.intake.release(now if last else now - silence_seconds)).packets:
            self._go_on(held, self.horizon.time_ns, now)
        self._move_horizon(now)
        if self._ended:
            return False
        if not self.search:
            self._follow_horizon()
        elif not self._live and self.position_ns is not None:
            self._set_live(LiveSearch(self.search, self.spool, self.ledger, self.position_ns, self._earliest_ns))
        if self._live and not self._ending and self.horizon.time_ns is not None:
            stepped = self._live.step(self.horizon.time_ns)
            if self._live.is_due(now):
                self.commit(now)
            if stepped:
                return True
        if last or now - self._heard_at >= silence_seconds:
            self._end(now)
            return True
        return False

    def search_again(self, now: float, *, hurry: bool = False) -> bool:
        """Search briefly in data that came late or is due for new templates, and return whether there was work.

        With `hurry`, the search does not wait for more late data.
        """
        if not self._late or (not self._live and not self._ended):
            return False
        began, before_ns = time.perf_counter(), self._live.sweep.settled_ns if self._live else LIMIT_NS
        worked, seconds = self._late.step(self.unsearched, before_ns, now, hurry=hurry or self._ended)
        self.searched_again_seconds += seconds
        self.tally.spent("again", time.perf_counter() - began)
        return worked

    def reopen(self, start_ns: int = -LIMIT_NS, end_ns: int = LIMIT_NS) -> None:
        """Mark the spool's data of this time as due for another search, as a new template needs.

        The mark is stored, and so outlasts a restart.
        """
        end_ns = min(end_ns, LIMIT_NS if self.position_ns is None or self._ended else self.position_ns)
        held = self.spool.received.within(max(start_ns, self._earliest_ns), end_ns).of(self._searched_channels)
        if held:
            self.ledger.commit(lambda: self.store.reopened.add(held))
        self.unsearched |= held
        if self._late:
            self._late.look_back(held & self.store.searched.touching(held.channels, *held.bounds), held)

    def commit(self, now: float) -> None:
        """Store the live search's detections that can no longer change, and the time from which a restart resumes."""
        if self._live and not self._ending:
            self.unsearched -= self._live.commit(now, self.holes, self._unasked())
            self.position_ns = self._live.position_ns

    def missing(self) -> Coverage:
        """Return the data that is worth asking a server for.

        That is the recent holes, and the data around late packets where the spool has already deleted that data.
        """
        if not self.search or not self._late:
            return Coverage()
        channels, service = self.search.library.channels, self.config.service
        since_ns = (self.position_ns or 0) - to_ns(3600 * service.spool_hours)
        missing = self.store.holes.touching(channels, since_ns).within(since_ns, LIMIT_NS)
        for span in self._late.stranded.times.widened(2 * self._margin_ns):
            missing |= self.store.searched.touching(channels, *span).within(*span)
        return missing - self.spool.received

    @property
    def settled_ns(self) -> int | None:
        """Return the time before which no data is waited for any longer.

        The result is None during the first `max_latency` of a new stream, which gives all channels the time to begin.
        """
        (first_ns, end_ns), time_ns = self.spool.received.bounds, self.horizon.time_ns
        if not self._ended and (time_ns is None or time_ns - first_ns < to_ns(self.config.latency_seconds)):
            return None
        return min(end_ns if self._ended or time_ns is None else time_ns, time.time_ns())

    def _go_on(self, taken: NewSamples, passed_ns: int | None, now: float) -> None:
        """Note that the stream goes on, and mark the new samples as unsearched.

        `passed_ns` is the time up to which the live search was allowed to read before the samples came.
        """
        self._ended, new = False, taken.coverage
        if self._ending:
            self._set_live(None)
        if not new:
            return
        self.on_new(new)
        if passed_ns is not None and self.horizon.time_ns is not None and new.begins_before(self.horizon.time_ns):
            late = new.within(-LIMIT_NS, self.horizon.time_ns)
            new -= self.store.searched.touching(late.channels, *late.bounds)
            self.intake.count_passed(taken.packets, passed_ns, new.within(self._earliest_ns, passed_ns))
            if self._late and (late := late.of(self._searched_channels)):
                new |= self._late.came(late, now)
        new = new.of(self._searched_channels) if self._any_channel else new
        self.unsearched |= new.within(self._earliest_ns, LIMIT_NS)

    def _begin(self, search: Search | Config) -> None:
        self.search: Search | None = None if isinstance(search, Config) else search
        config = search if isinstance(search, Config) else search.config
        self.config: Config = config
        # The margin is kept, because computing it takes a pass over the whole library.
        self._margin_ns = margin_ns(self.search) if self.search else 0
        channels = self._searched_channels = self.search.library.channels if self.search else []
        if self.search:
            self.ledger = Ledger(self.store, config, self.search.library, self._free_space)
        heard = [
            name for name in self.spool.received.channels if self._any_channel and is_chosen(name, config.channels)
        ]
        wanted = sorted({*channels, *heard})
        if not self.channels or not self.horizon.fits(wanted, config.latency_seconds):
            self._listen_to(wanted)
        if self._late and self.search:
            self._late.use(self.search, self.ledger)
        else:
            self._late = LateData(self.search, self.spool, self.ledger, self._earliest_ns) if self.search else None
        self._set_live(None)
        self._ended = False
        held = self.spool.received.within(self._earliest_ns, LIMIT_NS).of(channels)
        searched = self.store.searched.touching(channels, *held.bounds)
        reopened = self.store.reopened.touching(channels)
        self.unsearched = held - (searched - reopened)
        if self._late:
            self._late.look_back(reopened & searched, Coverage())
        self._trim(-math.inf)

    def _listen_to(self, channels: Sequence[str]) -> None:
        self.channels = sorted(channels)
        silent = self.store.holes.touching(channels, LIMIT_NS if self.position_ns is None else self.position_ns)
        self.horizon: Horizon = Horizon(self.channels, self.config.latency_seconds, self.position_ns, silent.channels)
        self.intake.want(self.channels)

    def _follow_horizon(self) -> None:
        """Keep the stored restart time moving with the incoming data while there is no template to search for."""
        time_ns, lag_ns = self.horizon.time_ns, to_ns(self.config.latency_seconds)
        if time_ns is not None and time_ns - lag_ns > (self.position_ns or -LIMIT_NS) + lag_ns:
            self.position_ns = time_ns - lag_ns  # Channels that have sent nothing yet may begin behind the others.
            if not is_future(time_ns):
                with suppress(RunError), self.store.transaction():
                    self.store.position_ns = self.position_ns

    def _set_live(self, live: LiveSearch | None) -> None:
        self.tally.follow(live.sweep.detector if live else None)
        self._live, self._ending = live, None
        if live and self._late:
            self._late.make_way(live.sweep.settled_ns)

    def _move_horizon(self, now: float) -> None:
        if not self.channels:
            return
        before_ns = self.horizon.time_ns
        wanted_ns = self._live.sweep.wanted_ns if self._live else None
        self.horizon.move(self.spool.received, now, time.time_ns(), wanted_ns)
        if (time_ns := self.horizon.time_ns) is None:
            return
        if before_ns is None:
            self.position_ns = self._first_ns = time_ns
        elif time_ns < before_ns:
            log.warning("most stations are late, so the search goes back to their time, %s", format_time(time_ns))
            self.commit(now)
            self.position_ns, self._earliest_ns = time_ns, -LIMIT_NS
            if self.search:
                self._late = LateData(self.search, self.spool, self.ledger, self._earliest_ns)
            self._set_live(None)

    def _end(self, now: float) -> None:
        """Search a little more of the remaining data, on the assumption that the stream has ended."""
        if self._live and not self._ending:
            self.commit(now)
            self._ending = self._live.end()
        if (searched := next(self._ending, None) if self._ending else None) is None:
            self._set_live(None)
            self._ended = True
        else:
            self.unsearched -= searched

    def _unasked(self) -> Coverage:
        """Return the time before each channel's first record in a new state folder, which does not count as a hole.

        At most `max_latency` is excused in this way.
        """
        if self._first_ns is None:
            return Coverage()
        latest_ns, unasked = self._first_ns + to_ns(self.config.latency_seconds), Coverage()
        for channel in self._searched_channels:
            span = self.spool.received[channel].reaching(self._first_ns)
            unasked.add(channel, self._first_ns, min(span[0], latest_ns) if span else latest_ns)
        self._first_ns = None if self.position_ns and self.position_ns > latest_ns else self._first_ns
        return unasked

    def _free_space(self) -> bool:
        """Delete the spool's oldest file that is not needed, and return whether there was such a file.

        Data that has yet to be searched stays on disk, in case the daemon has to stop after all.
        """
        self._set_needed()
        return self.spool.free_space(spare_needed=True)

    def _trim(self, now: float) -> None:
        self._set_needed()
        for span in self.in_use:
            self.spool.needed.add(*span)
        self._trimmed_at = now
        self.unsearched -= (lost := self.spool.trim())
        if self._late:
            self._late.stranded -= lost

    def _set_needed(self) -> None:
        times, latency_ns = self.unsearched.times, to_ns(self.config.latency_seconds)
        for span in self._late.stranded.times if self._late else ():
            times.add(*span)
        if self.position_ns is not None:
            times.add(self.position_ns - latency_ns, max(self.position_ns, self.horizon.time_ns or -LIMIT_NS))
        self.spool.needed = times.widened(2 * self._margin_ns)
