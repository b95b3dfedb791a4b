"""This module compares the faster search settings with a plain matched filter, and measures the hash's quality."""

import json
from typing import BinaryIO

from detector.analysis.search_quality import comparison, hash_quality, plot
from detector.core.config.schema import Config
from detector.templates.library import Library
from detector.waveforms.data_centres.service import OpenSpan
from detector.waveforms.files.archive import Archive
from wavehash.workflows.progress import advance, share_bar


def evaluate_settings(
    config: Config, library: Library, archive: Archive, span_ns: OpenSpan, json_file: BinaryIO, picture_file: BinaryIO
) -> comparison.Evaluation:
    """Search the archive under each setting, and write the results as JSON and as a picture. Return them too."""
    with share_bar("evaluate", len(comparison.settings(config, library))) as bar:

        def show(setting: str, share: float) -> None:
            bar.set_postfix_str(setting, refresh=False)
            advance(bar)(share)

        result = comparison.evaluate(config, library, archive, span_ns, show)
    json_file.write(f"{json.dumps(result.to_dict(), indent=2)}\n".encode())
    pairs, balance = hash_quality.template_pairs(library), hash_quality.bit_balance(library)
    stability = hash_quality.shift_stability(config, library, archive, result.reference.new)
    plot.draw(result, pairs, balance, stability, library.calibration.mean, picture_file)
    return result
