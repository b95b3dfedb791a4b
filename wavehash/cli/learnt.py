"""`wavehash learnt`: list, remove and export; and what `run` and `replay` share for learning."""

import argparse
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from detector.core.datatypes.timebase import format_time
from detector.core.io.errors import InputError, RunError, some
from detector.core.io.files import open_input, refuse_overwriting, write_whole
from detector.core.io.words import counted
from wavehash.cli.options import Commands, add_command, add_search, advance, share_bar

if TYPE_CHECKING:
    from detector.core.config.schema import Config
    from detector.templates.library import Library


def register(commands: Commands) -> None:
    group = commands.add_parser("learnt", help="List, remove or export the templates that a daemon has learnt.")
    actions = group.add_subparsers(title="commands", metavar="COMMAND", required=True)
    listing, removal, output = parsers = [
        add_command(actions, name, command)
        for name, command in (("list", show), ("remove", remove), ("export", export))
    ]
    for parser in parsers:
        parser.add_argument("state", type=Path, metavar="DIR", help="the state folder")
    listing.add_argument("--removed", action="store_true", help="list the removed templates instead")
    removal.add_argument("ids", nargs="+", metavar="ID")
    output.add_argument("ids", nargs="*", metavar="ID", help="the templates to write; default: all")
    output.add_argument("--out", type=Path, required=True, metavar="LIBRARY")


def show(args: argparse.Namespace) -> None:
    """List the learnt templates."""
    from detector.learning.database import open_learnt_database

    with open_learnt_database(args.state) as database:
        sources = [source for source in database.sources() if source.removed == args.removed]
    print(f"{'id':33} {'learnt':20} events   ncc  channels")
    for one in sources:
        print(f"{one.id:33} {format_time(one.learnt_ns)[:19]}Z {one.events:6} {one.ncc:5.2f} {one.channels:9}")


def remove(args: argparse.Namespace) -> None:
    """Remove learnt templates for good. Their daemon may be running."""
    from detector.learning.database import open_learnt_database

    with open_learnt_database(args.state) as database:
        database.remove(args.ids)
        print(f"{args.state}: {database.count} learnt templates are left")


def export(args: argparse.Namespace) -> None:
    """Write learnt templates as a library."""
    from detector.learning.database import open_learnt_database
    from detector.learning.discovery.index import STATE_FILE, Head
    from detector.templates.edit import joined
    from detector.templates.storage import save_library

    with open_learnt_database(args.state) as database, open_input(index := args.state / STATE_FILE) as file:
        refuse_overwriting([args.out], [path for path in args.state.iterdir() if path.suffix != ".whlib"])
        names, encoder = [one.id for one in database.sources() if not one.removed], Head.read(file, str(index)).encoder
        if unknown := sorted(set(args.ids) - set(names)):
            raise InputError(f"{args.state}: has no learnt template named {some(unknown)}")
        if not names:
            raise InputError(f"{args.state}: has no learnt template")
        library = joined(*(database.template(name, encoder) for name in names if name in args.ids or not args.ids))
    with write_whole(args.out) as out:
        save_library(library, out)
    print(f"{args.out}: {counted(len(library.ids), 'template')} on {counted(len(library.channels), 'channel')}")


def add_learning_search(parser: argparse.ArgumentParser) -> None:
    """`add_search`, for a command that can do without a library."""
    add_search(parser)
    templates = next(action for action in parser._actions if action.dest == "templates")
    templates.required, templates.help = False, f"{templates.help}; optional with learn.enabled"


def own_library(args: argparse.Namespace, config: "Config") -> "Library | None":
    """The user's."""
    if not args.templates and not config.learn.enabled:
        raise InputError(f"--templates is required, unless {args.config} sets learn.enabled")
    from detector.templates.attainable import warn_of_unattainable_threshold
    from detector.templates.storage import load_library

    if not args.templates:
        return None
    library = load_library(args.templates, threads=config.threads)
    if not config.learn.enabled:  # A learnt template may have a lower noise level.
        warn_of_unattainable_threshold(library, config)
    return library


def learnt_from_files(args: argparse.Namespace, config: "Config", own: "Library | None") -> "Library | None":
    """The user's library with what a replay learns."""
    from detector.learning.learner_files import open_learner_files, with_learnt
    from detector.learning.offline import learn_from
    from detector.waveforms.files.archive import Archive

    archive = Archive(args.data, config, (args.start, args.end))
    refuse_overwriting([args.out, args.summary], [args.config, args.templates, *archive.recordings])
    with ExitStack() as stack:
        folder = args.state or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="wavehash-")))
        memory = stack.enter_context(open_learner_files(folder, config, own, durable=bool(args.state)))
        known = memory.database.count
        with share_bar("learning") as bar:
            try:
                learn_from(config, archive, memory, own, (args.start, args.end), advance(bar))
            except OSError as error:
                raise RunError(f"{folder}: cannot store the codes: {error.strerror}") from None
        print(f"learnt {counted(memory.database.count - known, 'template')}", file=sys.stderr)
        return with_learnt(own, memory.templates())
