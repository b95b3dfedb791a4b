"""This module defines `wavehash learnt`, and the optional --templates of the commands that can learn templates."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from detector.core.datatypes.timebase import format_time
from detector.core.io.errors import InputError, counted, some
from detector.core.io.files import refuse_overwriting, write_whole
from wavehash.cli.options import Commands, add_command, add_search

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
    from detector.learning.learner_files import stored_templates
    from detector.templates.edit import joined
    from detector.templates.storage import save_library

    with open_learnt_database(args.state):  # This refuses a folder in which nothing was ever learnt.
        refuse_overwriting([args.out], [path for path in args.state.iterdir() if path.suffix != ".whlib"])
    templates = {template.ids[0]: template for template in stored_templates(args.state)}
    if unknown := sorted(set(args.ids) - set(templates)):
        raise InputError(f"{args.state}: has no learnt template named {some(unknown)}")
    if not templates:
        raise InputError(f"{args.state}: has no learnt template")
    library = joined(*(template for name, template in templates.items() if name in args.ids or not args.ids))
    with write_whole(args.out) as out:
        save_library(library, out)
    print(f"{args.out}: {counted(len(library.ids), 'template')} on {counted(len(library.channels), 'channel')}")


def add_learning_search(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose how to search, and --templates, which is optional because templates can be learnt."""
    add_search(parser)
    templates = next(action for action in parser._actions if action.dest == "templates")
    templates.required, templates.help = False, f"{templates.help}; optional with learn.enabled"


def user_library(args: argparse.Namespace, config: "Config") -> "Library | None":
    """Read the user's library from --templates. It may be absent, giving None, only if learning is enabled."""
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
