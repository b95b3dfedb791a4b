"""`wavehash report`."""

import argparse
from contextlib import nullcontext
from pathlib import Path

from detector.core.io.files import refuse_overwriting, write_whole
from wavehash.cli.detections import add_detections, input_files, read_detections, waveforms_of
from wavehash.cli.options import Commands, add_command, add_stations, advance, optional_config, share_bar


def register(commands: Commands) -> None:
    parser = add_command(commands, "report", report)
    add_detections(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.html")
    parser.add_argument("--locations", type=Path, metavar="CATALOG", help="from 'relocate', to show on the map")
    add_stations(parser, "to show on the map")
    parser.add_argument("--config", type=Path, metavar="CONFIG", help="the run's, to show its settings and read --data")


def report(args: argparse.Namespace) -> None:
    """Show a state folder's or a replay's detections as one HTML page."""
    from detector.analysis.repeats.matched import Matched
    from detector.catalog.stations import read_stations
    from detector.daemon.state.store import reading
    from detector.daemon.web.searched import searched_coverage
    from detector.pages.report import coverage, page, places, run, waves
    from detector.templates.storage import load_library

    waveforms, config = waveforms_of(args), optional_config(args)
    library = waveforms.library if waveforms else args.templates and load_library(args.templates)
    stations = args.stations and read_stations(args.stations)
    refuse_overwriting([args.out], input_files(args, waveforms))
    with write_whole(args.out) as file:
        found = run.Run.of(read_detections(args.detections), library)
        panels = places.places(found, str(args.detections), stations, args.locations)
        if waveforms:
            cut_as, library, archive = waveforms
            period = coverage.period_of(found, archive, None)
            with share_bar("cutting") as bar:
                panels["waves"] = waves.waves(found, library, cut_as, archive, advance(bar))
            panels["coverage"] = coverage.data_coverage(library.channels, period, cut_as, archive)
        else:
            if library:
                Matched.of(found.detections, library)  # Raises if it is another run's.
            with reading(args.detections) if args.detections.is_dir() else nullcontext() as store:
                period = coverage.period_of(found, None, recorded := store.digest.record_bounds() if store else None)
                if store and recorded:
                    panels["coverage"] = searched_coverage(store.digest, store.digest.channels(), period)
        file.write(page.page(args.detections.resolve().name, found, period, config, library, panels))
    print(f"{args.out}: {len(found.detections)} detections")
