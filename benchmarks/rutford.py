"""This benchmark times wavehash and EQcorrscan on a real swarm, with its 309 templates and padded to 6057."""

from argparse import Namespace

from benchmarks import peer
from benchmarks.workloads import padded, recorded


def run(options: Namespace) -> None:
    real = recorded(options.data / "rutford", options.work)
    workloads = {"as it is": real, "padded": padded(real)}
    rate, reference = peer.seconds_a_pair(real, options), real.reference()
    peer.compare(workloads, reference, rate, options)
