"""A real swarm, with its own 309 templates and padded to 6057, beside EQcorrscan."""

from argparse import Namespace

from benchmarks import peer
from benchmarks.process import replays
from benchmarks.recipes import trained_without_the_cases
from benchmarks.workloads import padded, recorded


def run(options: Namespace) -> None:
    real = recorded(options.data / "rutford", options.work, trained_without_the_cases(options))
    workloads = {"as it is": real, "padded": padded(real)}
    rate = peer.seconds_a_pair(real, options)
    runs = replays([workload.arguments(options.threads) for workload in workloads.values()], options.rounds)
    for (name, workload), result in zip(workloads.items(), runs, strict=True):
        peer.report(name, result, workload.reference(), rate)
