"""This benchmark times wavehash and EQcorrscan on the simulated regional network, at a threshold of 12 MADs."""

from argparse import Namespace

from benchmarks import peer
from benchmarks.workloads import large_regional, regional


def run(options: Namespace) -> None:
    workload = regional(options.work)
    reference, rate = workload.reference(), peer.seconds_a_pair(workload, options)
    print(f"Events that match one template or two: {sum(n <= 2 for n in reference.templates_matched)}")
    peer.compare({"default": workload}, reference, rate, options)
    once = Namespace(**vars(options) | {"rounds": 1})
    peer.compare({"padded to 100,000": large_regional(options.work)}, reference, rate, once)
