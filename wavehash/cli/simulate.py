"""This module defines `wavehash simulate`, which writes synthetic recordings whose events are known."""

import argparse
from pathlib import Path

from wavehash.cli.options import Commands, add_command, within
from wavehash.workflows.progress import progress_bar


def register(commands: Commands) -> None:
    parser = add_command(commands, "simulate", simulate)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    settings = ["seismic", "regional", "rig", "paper"]
    parser.add_argument("--setting", choices=settings, default="seismic", help="the network; default: seismic")
    parser.add_argument(
        "--channels", type=within(1, 3000), metavar="N", help="the number of channels; default: 16, or 300 for regional"
    )
    parser.add_argument(
        "--templates",
        type=within(1, 10**6),
        default=500,
        metavar="N",
        help="the number of catalogued events; default: 500",
    )
    parser.add_argument(
        "--hops",
        type=within(1, 10**9),
        default=4000,
        metavar="N",
        help="the length of the continuous record, in units of 512 samples; default: 4000",
    )
    parser.add_argument(
        "--event-rate",
        type=within(1e-9, 10.0),
        metavar="RATE",
        help="the mean number of events in 512 samples; default: 0.03, or 0.008 for paper",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")


def simulate(args: argparse.Namespace) -> None:
    """Write a simulated catalogue and a continuous record, with the truth about its events."""
    from detector.simulation import folder

    plan = folder.SimulationSettings(args.setting, args.channels, args.templates, args.hops, args.event_rate, args.seed)
    total = plan.past_samples + plan.present_samples
    with progress_bar("simulating", total, unit=" samples", unit_scale=True, delay=2) as bar:
        events = folder.simulate(plan, args.out, bar.update)
    print(f"{args.out}: {plan.templates} catalogued events in past.mseed, and {events} new ones in present.mseed")
