"""This module opens the learner's files in a state folder. Opening them for writing repairs what is damaged."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.io.errors import InputError
from detector.core.io.files import open_input
from detector.core.io.held_files import HeldFiles
from detector.core.io.locks import lock_file
from detector.hashing.encoder import SHIPPED, Encoder, unpack
from detector.learning.database import DATABASE, LearntDatabase, open_learnt_database
from detector.learning.discovery.growing import GrowingIndex
from detector.learning.discovery.index import GROWING, STATE_FILE, CheckedHead, DamagedIndex, spare_head, surveyed_rows
from detector.learning.salvage import Learnt, name_to_keep, read_learnt, write_learnt
from detector.templates.edit import joined, recoded
from detector.templates.library import Library

log = logging.getLogger(__name__)

_LOCK = "learnt.lock"
# At least this share of a template's bits agree if the same encoder codes it again. Other encoders give about half.
_SAME_ENCODER_SHARE = 0.9


class UnsuitableFolder(InputError):
    """This error says that an undamaged state folder is in use, or was learnt with other settings.

    Only the user can mend that.
    """


class LearnerFiles:
    """These are the learner's two open files: the index of all windows' codes, and the database of templates."""

    def __init__(
        self, index: GrowingIndex, database: LearntDatabase, learnt: Learnt, held: HeldFiles, damage: list[str]
    ) -> None:
        self.index, self.database, self.held = index, database, held
        self.damage = damage  # These texts say what was repaired when the files were opened.
        self.learnt = learnt  # This copy of the database, as of the last `note`, can restore a lost database.
        self._templates = {source.id: replace(library, encoder=index.encoder) for source, library in learnt.sources}

    def template(self, name: str) -> Library:
        """Return one learnt template as a library, which is read from the database only once."""
        if name not in self._templates:
            self._templates[name] = self.database.template(name, self.index.encoder)
        return self._templates[name]

    def templates(self) -> list[Library]:
        """Return the learnt templates that have not been removed, each as a library."""
        return [self.template(source.id) for source in self.database.sources() if not source.removed]

    def note(self) -> None:
        """Bring `learnt`, the copy from which a lost database can be restored, up to date."""
        sources = [(source, self.template(source.id)) for source in self.database.sources()]
        self.learnt = Learnt(sources, self.database.position, self.database.fresh())

    def check_fits(self, config: Config) -> None:
        """Raise UnsuitableFolder if the codes or the templates were made with other conditioning than the config's."""
        try:
            self.index.check_fits(config)
        except InputError as error:
            raise UnsuitableFolder(str(error)) from None
        check_templates_fit(list(self._templates.values()), config)


def check_templates_fit(templates: Sequence[Library], config: Config) -> None:
    """Raise UnsuitableFolder if the learnt templates were made with other conditioning than the config's.

    All learnt templates of a folder have the same conditioning, so only the first is checked.
    """
    for template in templates[:1]:
        try:
            template.check_conditioning(config)
        except InputError as error:
            cause = str(error).rsplit(" Use ", 1)[0]
            raise UnsuitableFolder(f"{cause} Use those values, or delete the file to learn anew.") from None


def stored_templates(folder: Path) -> list[Library]:
    """Read the learnt templates that are in use and whole, and warn of damage. Another process may be learning."""
    learnt, damage = read_learnt(folder)
    if damage:
        log.warning("%s; only what is whole is used", damage)
    if not (templates := [library for source, library in learnt.sources if not source.removed]):
        return []
    try:
        encoder, damage = _stored_encoder(folder / STATE_FILE)
    except InputError as error:
        encoder, damage = None, str(error)
    if damage:
        log.warning("%s; the learnt templates are used all the same", damage)
    if encoder:
        return [replace(template, encoder=encoder) for template in templates]
    shipped = Encoder.from_file()
    if _has_coded(shipped, templates[0]):
        return [replace(template, encoder=shipped.model) for template in templates]
    return [recoded(template, shipped, Workers(1)) for template in templates]


def with_learnt(user_library: Library | None, learnt: Sequence[Library]) -> Library | None:
    """Join the user's library and the learnt templates into one library, or return None if there is neither.

    A learnt template that has been exported to the user's library counts once.
    """
    taken = set(user_library.ids if user_library else ())
    if not (learnt := [template for template in learnt if template.ids[0] not in taken]):
        return user_library
    added = joined(*learnt)
    if user_library and user_library.encoder != added.encoder:
        added = recoded(added, Encoder(user_library.encoder, f"{user_library.name}: its encoder"), Workers(1))
    return joined(user_library, added) if user_library else added


@contextmanager
def open_learner_files(
    folder: Path, config: Config, user_library: Library | None, *, durable: bool = True, known: Learnt | None = None
) -> Iterator[LearnerFiles]:
    """Open a state folder's code index and database as their only writer, and create or repair them if need be.

    A new index takes the encoder of the user's library, or else the shipped encoder. Each repair is logged as an error.
    `known` is what the database held when it was last whole, if the caller knows that.
    """
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(lock_file(folder / _LOCK))
        except BlockingIOError:
            raise UnsuitableFolder(f"{folder}: another wavehash is learning in this folder") from None
        except OSError as error:
            raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
        damage: list[str] = []
        try:
            learnt = _repaired_database(folder, known or Learnt(), damage)
            encoder = _repaired_encoder(folder, config, user_library, learnt, damage)
            database = stack.enter_context(open_learnt_database(folder, create=True, durable=durable))
            index = stack.enter_context(closing(GrowingIndex(folder / STATE_FILE, config, encoder, durable=durable)))
            damage += [f"{problem}; it has been repaired" for problem in index.damage]
            # The learner expects the index to have all channels of the templates, which a new index has not.
            if lacking := {name for _, library in learnt.sources for name in library.channels} - set(index.channels):
                list(index.widen(sorted(lacking)))
            held = HeldFiles([folder / DATABASE, folder / _LOCK])
        except OSError as error:
            raise InputError(f"{error.filename or folder}: cannot be written: {error.strerror}") from None
        finally:
            for problem in damage:
                log.error("%s", problem)
        files = LearnerFiles(index, database, learnt, held, damage)
        files.check_fits(config)
        yield files


def _repaired_database(folder: Path, known: Learnt, damage: list[str]) -> Learnt:
    """Return what has been learnt. If the database is damaged or lost, write it anew and add a note to `damage`."""
    (learnt, problem), path = read_learnt(folder), folder / DATABASE
    # The database is made before the index, so an index without a database means that the database has been lost.
    if not (path.exists() and path.stat().st_size) and (known.sources or (folder / STATE_FILE).exists()):
        problem = f"{path}: is missing or empty"
    if problem:
        kept = write_learnt(folder, learnt := learnt.completed_by(known))
        outcome = f"it has been written anew with {len(learnt.sources)} templates"
        damage.append(f"{problem}; {outcome}" + (f", and the old file is kept as {kept.name}" if kept else ""))
    return learnt


def _repaired_encoder(
    folder: Path, config: Config, user_library: Library | None, learnt: Learnt, damage: list[str]
) -> bytes:
    """Return the encoder for a new index, and move the old index aside if none of it can be used.

    If the encoder of the learnt templates is lost, the templates are coded again with the encoder that is returned.
    """
    path, candidates = folder / STATE_FILE, [*([user_library.encoder] if user_library else []), SHIPPED.read_bytes()]
    encoder, problem = _stored_encoder(path)
    if path.exists() and encoder and (not problem or _has_whole_rows(path)):
        return encoder
    check_templates_fit([library for _, library in learnt.sources], config)  # A new index takes these settings.
    if path.exists():
        if path.stat().st_size:
            path.rename(kept := name_to_keep(path))
            problem = f"{problem}; it is kept as {kept.name}"
        path.unlink(missing_ok=True)
    elif not learnt.sources and learnt.position is None:  # The folder is new, or the user wants to learn anew.
        return candidates[0]
    damage.append(f"{problem}; a new file of codes has been begun")
    if encoder or not learnt.sources:
        return encoder if encoder and learnt.sources else candidates[0]
    encoders = [Encoder(model, "the library's encoder") for model in candidates]
    if former := next((one for one in encoders if _has_coded(one, learnt.sources[0][1])), None):
        return former.model
    learnt.sources = [(source, recoded(library, encoders[0], Workers(1))) for source, library in learnt.sources]
    write_learnt(folder, learnt)
    return candidates[0]


def _stored_encoder(path: Path) -> tuple[bytes | None, str | None]:
    """Return the encoder of a state folder's index unless it is lost, and a description of any damage to the head."""
    if not path.exists():
        spare = CheckedHead.spare(spare_head(path))
        return spare.head.encoder if spare else None, f"{path}: is missing"
    try:
        with open_input(path) as file:
            checked = CheckedHead.read(file, str(path), spare_head(path))
    except DamagedIndex as error:
        return None, str(error)
    if checked.head.version == GROWING and not checked.has_checksum:  # An older release wrote this index.
        try:
            Encoder(checked.head.encoder, f"{path}: damaged index: its encoder")
        except InputError as error:
            return None, str(error)
    return checked.head.encoder, checked.damage


def _has_whole_rows(path: Path) -> bool:
    with suppress(DamagedIndex), open_input(path) as file:
        return bool(surveyed_rows(file, str(path), CheckedHead.read(file, str(path), spare_head(path)))[0].count)
    return False


def _has_coded(encoder: Encoder, template: Library) -> bool:
    """Tell whether the template's codes were made with this encoder."""
    differing = unpack(recoded(template, encoder, Workers(1)).code ^ template.code)
    return bool(1 - np.mean(differing) >= _SAME_ENCODER_SHARE)
