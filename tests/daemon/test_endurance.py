"""A thousand faults in a row, after which the catalogue must be replay's."""

import json
import random
import resource
import subprocess
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

import pytest

from detector.core.datatypes.timebase import NS
from detector.core.io.sockets import Subscriber
from detector.waveforms.files import mseed
from tests.daemon.damage import MALFORMED, drifting, flattened, malformed
from tests.daemon.outages import YEAR_NS, misdated, settle, simulated
from tests.daemon.ring_server import RingServer, records_of
from tests.support import wait_for

FAULTS = 1000
WEIGHTS = {"kill": 4, "server_restart": 18, "silent_link": 5, "outage": 30, "bad_clock": 18, "full_disk": 3}
WEIGHTS |= {"malformed_record": 10, "flat_channel": 8, "damaged_spool": 4}
# Each station's clock is off the grid by so many milliseconds, and drifts by so many seconds a second.
CLOCKS = [(2, 5e-7), (3, 8e-7), (4, -6e-7), (-3, 4e-6), (5, -1e-5)]


@contextmanager
def small_disk(folder):
    """Yields whether the folder could be made a file system of its own."""
    folder.mkdir()
    mounted = not subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=96m", "tmpfs", folder], capture_output=True
    ).returncode
    try:
        yield mounted
    finally:
        if mounted:
            subprocess.run(["umount", folder], check=True)


class Ordeal:
    """Each fault is a context in which the next stretch of data reaches the server."""

    def __init__(self, network, folder, server, mounted, stack):
        self.network, self.folder, self.server, self.mounted = network, folder, server, mounted
        self.rng, self.step = random.Random(12), 0
        self.endpoint = f"ipc://{folder}/out"
        self.away, self.backlogs, self.misdated = {}, [], []
        self.flat, self.malform, self.readable = {}, False, []
        self.life = stack.enter_context(ExitStack())
        self.starts = 0
        self.start()

    def start(self):
        self.life.close()
        self.starts, self.disk_was_full = self.starts + 1, False
        self.daemon = self.life.enter_context(
            self.network.daemon(self.folder, self.server, more=("--publish", self.endpoint))
        )

    def deliver(self, records):
        self.step += 1
        for station, (until, backlog, delay) in list(self.away.items()):
            if until <= self.step:
                self.backlogs.append((self.step + delay, backlog))
                del self.away[station]
        self.server.put(one for due, backlog in self.backlogs if due == self.step for one in backlog)
        for record in self.spoilt(records):
            self.away[record.station][1].append(record) if record.station in self.away else self.server.put([record])
        # While such a record is in the ring, each connection gets all behind it, and no hole would ever arise.
        while self.misdated and self.misdated[0][0] <= self.step:
            place = self.misdated.pop(0)[1]
            self.server.ring[place] = self.server.ring[place]._replace(channel="XX.GONE..HHZ")

    def spoilt(self, records):
        """The records as they reach the server. Those that the daemon can read in the end are noted."""
        full = [one for one in records if one.end_ns - one.start_ns > 2 * NS]  # Damage may miss a short one's samples.
        bad, self.malform = self.rng.choice(full) if self.malform else None, False
        for record in records:
            until, value, resent = self.flat.get(record.channel, (0, 0, False))
            if record is bad:
                yield malformed(record, self.rng.choice(list(MALFORMED)))
            elif self.step <= until:
                flat = records_of([flattened(mseed.decode_record(record.content), 0, 2**62, value)])
                self.backlogs += [(until + 3, [record])] * resent
                self.readable += [record] if resent else flat
                yield from flat
            else:
                self.readable.append(record)
                yield record

    def recover(self):
        """A daemon that cannot commit gives up. Then it is started again, as systemd would."""

        def listening():
            if (status := self.daemon.popen.poll()) is not None:
                log = self.daemon.log.read_text()
                assert (status, self.disk_was_full, "Traceback" in log) == (1, True, False), log[-3000:]
                assert "cannot store detections" in log
                self.start()
            return self.server.drained

        wait_for(listening)
        time.sleep(self.rng.uniform(0, 0.1))

    @contextmanager
    def kill(self):
        yield
        time.sleep(self.rng.uniform(0, 0.2))
        assert "Traceback" not in self.daemon.log.read_text()
        self.start()

    @contextmanager
    def damaged_spool(self):
        """A power cut harms a file of the spool. Half of the time it is the one that was being written."""
        yield
        assert "Traceback" not in self.daemon.log.read_text()
        self.life.close()
        if files := sorted((self.folder / "state" / "spool").iterdir()):
            path = self.rng.choice([files[-1], self.rng.choice(files)])
            content, size = path.read_bytes(), self.rng.choice([100, 4096, 40_960])
            at = self.rng.choice([self.rng.randrange(len(content) + 1), max(0, len(content) - 2 * size)])
            block = self.rng.choice([bytes(size), self.rng.randbytes(size)])
            path.write_bytes(self.rng.choice([content[:at], *[content[:at] + block + content[at + size :]] * 3]))
        self.start()

    @contextmanager
    def malformed_record(self):
        self.malform = True
        yield

    @contextmanager
    def flat_channel(self):
        """Some channels hold one value for a while. Half of the time their true samples come afterwards."""
        for packet in self.rng.sample(self.network.packets, self.rng.choice([1, 1, 3])):
            if self.flat.get(packet.channel, (-1,))[0] < self.step:
                value, resent = self.rng.choice([0, 0, -12_345]), self.rng.random() < 0.5
                self.flat[packet.channel] = self.step + self.rng.randint(1, 4), value, resent
        yield

    @contextmanager
    def server_restart(self):
        self.server.stop()
        yield
        self.server.version = self.rng.choice([3, 4])
        self.server.restart()

    @contextmanager
    def silent_link(self):
        self.server.fall_silent()
        yield

    @contextmanager
    def outage(self):
        """Some stations go away. Each one's backlog comes either before its live data, or some time after."""
        for station in self.rng.sample(self.network.stations, self.rng.choice([1, 1, 1, 2, 5])):
            self.away.setdefault(station, (self.step + self.rng.randint(2, 8), [], self.rng.choice([0, 0, 3])))
        yield

    @contextmanager
    def bad_clock(self):
        record = self.rng.choice(self.network.records)
        ahead_of_us = (time.time_ns() - record.start_ns) // NS * NS + YEAR_NS
        shift_ns = self.rng.choice([86400 * NS, YEAR_NS, ahead_of_us, -86400 * NS, -1024 * 7 * 86400 * NS])
        self.misdated.append((self.step + 3, len(self.server.ring)))
        self.server.put(misdated(record, shift_ns))
        yield

    @contextmanager
    def full_disk(self):
        self.disk_was_full = True
        filler, process = self.folder / "state" / "filler", self.daemon.popen
        if self.mounted:
            with suppress(OSError), filler.open("wb", buffering=0) as file:
                while True:
                    file.write(bytes(2**16))
        else:
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (2**16, resource.RLIM_INFINITY))
        yield
        with suppress(subprocess.TimeoutExpired):
            process.wait(1)
        filler.unlink(missing_ok=True)
        with suppress(ProcessLookupError):
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)


@pytest.mark.long
def test_a_thousand_faults_end_with_the_catalogue_of_replay(tmp_path):
    network = simulated(tmp_path, FAULTS // 2, "max_latency: 10\nservice: {seedlink_timeout: 2}\n")
    clocks = zip(network.packets, CLOCKS, strict=True)
    network = replace(network, packets=[packet for trace, clock in clocks for packet in drifting(trace, *clock)])
    size = len(network.records) // (FAULTS + 20) + 1
    stretches = (network.records[first : first + size] for first in range(0, size * (FAULTS + 20), size))
    with small_disk(tmp_path / "state") as mounted, RingServer() as server, ExitStack() as stack:
        ordeal, published = Ordeal(network, tmp_path, server, mounted, stack), Counter()
        subscriber = stack.enter_context(Subscriber(ordeal.endpoint, b"detection"))

        def listen():
            """A socket subscribes to a restarted publisher only when it is used."""
            while message := subscriber.message(0):
                published[json.loads(message[1])["sequence"]] += 1

        faults = ordeal.rng.choices(list(WEIGHTS), list(WEIGHTS.values()), k=FAULTS)
        for fault in faults:
            ordeal.recover()
            listen()
            with getattr(ordeal, fault)():
                ordeal.deliver(next(stretches))
        for stretch in stretches:
            ordeal.recover()
            ordeal.deliver(stretch)
        assert set(ordeal.readable) <= set(server.ring)
        assert len(ordeal.readable) >= len(network.records) - faults.count("malformed_record")
        expected = network.replay(tmp_path, ordeal.readable)
        settle(ordeal.daemon, tmp_path, expected, 600)
        listen()
    assert set(published.values()) == {1}
    print(f"{len(expected)} events, {ordeal.starts} starts, tmpfs: {mounted}, {dict(Counter(faults))}")
