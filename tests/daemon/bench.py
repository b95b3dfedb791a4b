"""This module runs a daemon's pipeline on a real state folder, with a clock that the test advances."""

import json
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

from detector.core.datatypes.timebase import NS
from detector.daemon.pipeline import Pipeline
from detector.daemon.state.spool import Bounds, Spool
from detector.daemon.state.store import open_store, read_store

AMPLE = Bounds(3600, 10**9)


class Bench:
    def __init__(self, search, state, bounds=AMPLE):
        self.search, self.state, self.bounds, self.now = search, state, bounds, 0.0
        self._stack = ExitStack()
        self.kill()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()

    def kill(self):
        """Imitate a kill and a restart of the daemon. Nothing is committed or finished first."""
        self._stack.close()
        self.store = self._stack.enter_context(open_store(self.state))
        self.pipeline = Pipeline(self.search, Spool(self.state, self.bounds), self.store, self.now)

    def take(self, packets, after=0.0, steps=10**6):
        """Deliver the packets `after` so many seconds, and then do at most `steps` steps of work."""
        self.now += after
        self.pipeline.take(packets, self.now)
        while steps and (self.pipeline.search_live(self.now) or self.pipeline.search_again(self.now)):
            steps -= 1

    def play(self, packets):
        """Deliver the packets one by one, and advance the clock as if they came in real time."""
        for packet, before in zip(packets, [packets[0], *packets], strict=False):
            self.take([packet], max(0, packet.end_ns - before.end_ns) / 1e9)

    def settle(self):
        self.take([], self.search.config.latency_seconds + 1)
        assert not self.pipeline.unsearched
        return self.catalogue

    @property
    def catalogue(self):
        return list(read_store(self.state))

    @property
    def holes(self):
        return list(self.store.holes.touching(self.search.library.channels))


def assert_same(found, expected):
    assert [(one.id, one.channels) for one in found] == [(one.id, one.channels) for one in expected]
    assert [one.ncc for one in found] == pytest.approx([one.ncc for one in expected], abs=1e-4)


def parted(packets, stations, start, end):
    """Return the other packets, and the packets of these stations from `start` to `end` seconds into the data."""
    first_ns, both = packets[0].start_ns, ([], [])
    for packet in packets:
        both[int(packet.channel[5]) in stations and start <= (packet.start_ns - first_ns) / NS < end].append(packet)
    return both


def revisions(bench):
    return [json.loads(text) for text in bench.store.revisions_after(0, 10**6)]


def whole(packets):
    """Join consecutive packets into one packet for each channel."""
    channels = {packet.channel: packet for packet in reversed(packets)}
    return [
        replace(first, samples=np.concatenate([one.samples for one in packets if one.channel == name]))
        for name, first in sorted(channels.items())
    ]
