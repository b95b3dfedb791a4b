"""This benchmark times wavehash and EQcorrscan on the simulated rig, at the paper's 6057 templates x 16 channels."""

from argparse import Namespace

from benchmarks import peer
from benchmarks.workloads import built, simulated


def run(options: Namespace) -> None:
    workload = built(simulated(options.work))
    reference, rate = workload.reference(), peer.seconds_a_pair(workload, options)
    peer.compare({"default": workload}, reference, rate, options)
