"""This module measures mu and sigma on the record that is to be searched, as Naoi and Hirano do.

Mu and sigma are the mean and the standard deviation of the Hamming distance between templates and data windows.
"""

from dataclasses import replace

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.io.errors import InputError, some
from detector.hashing.encoder import Encoder
from detector.templates.coding import ALIGNED, calibrate
from detector.templates.cutter import Cutter
from detector.templates.library import Library
from detector.waveforms.files.archive import Archive

_WINDOWS = 4096  # This many are enough for the few windows with events to have their share in sigma.


def calibrated(library: Library, config: Config, archive: Archive) -> Library:
    """Return the library with mu and sigma measured between all its templates and windows spread over the archive.

    The two numbers are stored, and not updated as the data comes, so that the daemon and every replay of any part
    agree. Raise InputError if the library does not fit the configuration, or if the data has too few of its channels.
    """
    library.check_conditioning(config)
    cutter, workers = Cutter(archive, config), Workers(config.threads)
    encoder = Encoder(library.encoder, f"{library.name}: its encoder", config.device)
    shared = [name for name in library.channels if name in cutter.channels]
    ours, theirs = ([channels.index(name) for name in shared] for channels in (library.channels, cutter.channels))
    codes, live = (np.zeros((_WINDOWS, len(library.channels)), kind) for kind in (np.uint64, np.bool_))
    for rows, windows in (
        cutter.cut(cutter.spread_starts(_WINDOWS, WINDOW_SAMPLES), 0, WINDOW_SAMPLES) if shared else ()
    ):
        codes[rows[:, None], ours], live[rows[:, None], ours] = encoder.encode(windows[:, theirs], workers)
    # A window that could never be searched would only widen sigma.
    searched = live[:, library.slots.channel].sum(axis=1) >= config.detection.min_channels
    if searched.sum() < 2:
        raise InputError(
            f"{archive.name}: the data nowhere has the {config.detection.min_channels} {library.conditioning.counted}"
            f" of {library.name} that detection.min_channels asks for\n"
            f"  library: {some(library.channels)}\n"
            f"  data:    {some(cutter.channels)}"
        )
    traces = library.code[:, ALIGNED], library.template_of_trace, library.channel
    return replace(library, calibration=calibrate(*traces, codes[searched], live[searched]))
