"""This module turns an EQcorrscan Tribe or Party into a library, and writes a configuration that suits it."""

from collections.abc import Sequence
from pathlib import Path

from detector.core.config.schema import Config
from detector.core.io.files import write_whole
from detector.hashing.encoder import SHIPPED, Encoder
from detector.templates.eqcorrscan.imported import import_tribe
from detector.templates.eqcorrscan.settings import tribe_config
from detector.templates.eqcorrscan.tribe import TribeTemplate
from detector.templates.library import Library
from detector.waveforms.files.archive import Archive


def write_missing_config(path: Path, members: Sequence[TribeTemplate], tribe: Path) -> str | None:
    """Write a configuration for the Tribe's templates unless `path` exists, and return a line that tells the user."""
    if path.exists():
        return None
    with write_whole(path) as file:
        file.write(tribe_config(members, str(tribe)).encode())
    searched = any(member.search for member in members)
    note = "Party, with its threshold" if searched else "Tribe; look at its threshold, which a Tribe does not hold"
    return f"{path}: written to suit the {note}"


def library_of_tribe(
    config: Config, members: Sequence[TribeTemplate], tribe: Path, archive: Archive | None, model: Path | None
) -> Library:
    """Return the Tribe's templates as a library. The archive, if there is one, supplies the noise."""
    return import_tribe(members, str(tribe), config, Encoder.from_file(model or SHIPPED, config.device), archive)
