"""A state folder's codes and learnt templates together."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from detector.compute.workers import Workers
from detector.config.schema import Config
from detector.discovery.growing import GrowingIndex
from detector.discovery.index import STATE_FILE, Head
from detector.hashing.encoder import SHIPPED, Encoder
from detector.io.errors import InputError
from detector.io.files import open_input
from detector.io.locks import lock_file
from detector.learning.shelf import DATABASE, Shelf, open_shelf
from detector.library.edit import joined, recoded
from detector.library.library import Library

_LOCK = "learnt.lock"


class Memory:
    def __init__(self, index: GrowingIndex, shelf: Shelf) -> None:
        self.index, self.shelf = index, shelf
        self._templates: dict[str, Library] = {}

    def template(self, name: str) -> Library:
        if name not in self._templates:
            self._templates[name] = self.shelf.template(name, self.index.encoder)
        return self._templates[name]

    def templates(self) -> list[Library]:
        """Those that have not been removed."""
        return [self.template(source.id) for source in self.shelf.sources() if not source.removed]

    def check_fits(self, config: Config) -> None:
        self.index.check_fits(config)
        for source in self.shelf.sources()[:1]:
            try:
                self.template(source.id).check_conditioning(config)
            except InputError as error:
                cause = str(error).rsplit(" Use ", 1)[0]
                raise InputError(f"{cause} Use those values, or delete the file to learn anew.") from None


def stored_templates(folder: Path) -> list[Library]:
    """The learnt templates that are in use there, if there are any. Another process may be learning meanwhile."""
    if not (folder / DATABASE).exists():
        return []
    with open_shelf(folder) as shelf:
        if not (names := [source.id for source in shelf.sources() if not source.removed]):
            return []
        with open_input(folder / STATE_FILE) as file:
            encoder = Head.read(file, str(folder / STATE_FILE)).encoder
        return [shelf.template(name, encoder) for name in names]


def with_learnt(own: Library | None, learnt: Sequence[Library]) -> Library | None:
    """The user's library and the learnt templates as one. One that was exported to the former counts once."""
    taken = set(own.ids if own else ())
    if not (learnt := [template for template in learnt if template.ids[0] not in taken]):
        return own
    added = joined(*learnt)
    if own and own.encoder != added.encoder:
        added = recoded(added, Encoder(own.encoder, f"{own.name}: its encoder"), Workers(1))
    return joined(own, added) if own else added


@contextmanager
def open_memory(folder: Path, config: Config, own: Library | None, *, durable: bool = True) -> Iterator[Memory]:
    """As its one writer. A new one takes the encoder of the user's library, or else the shipped one."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(lock_file(folder / _LOCK))
        except BlockingIOError:
            raise InputError(f"{folder}: another wavehash is learning in this folder") from None
        except OSError as error:
            raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
        shelf = stack.enter_context(open_shelf(folder, create=True, durable=durable))
        if shelf.sources() and not (folder / STATE_FILE).exists():
            raise InputError(f"{folder}: {STATE_FILE} is missing, which has the encoder of the templates in {DATABASE}")
        encoder = own.encoder if own else SHIPPED.read_bytes()
        index = stack.enter_context(closing(GrowingIndex(folder / STATE_FILE, config, encoder, durable=durable)))
        memory = Memory(index, shelf)
        memory.check_fits(config)
        yield memory
