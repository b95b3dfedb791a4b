"""`wavehash templates import`."""

import argparse
from pathlib import Path

from detector.core.io.files import refuse_overwriting, write_whole
from detector.core.io.words import counted
from wavehash.cli.options import Commands, add_command, add_config, add_data, add_model, config_of


def register(actions: Commands) -> None:
    parser = add_command(actions, "import", import_)
    add_config(parser)
    parser.add_argument(
        "--tribe", type=Path, required=True, metavar="FILE.tgz", help="from EQcorrscan's Tribe.write or Party.write"
    )
    add_data(parser, required=False)
    parser.add_argument("--out", type=Path, required=True, metavar="LIBRARY")
    add_model(parser)


def import_(args: argparse.Namespace) -> None:
    """Make a library of an EQcorrscan Tribe or Party. CONFIG is written if it is missing; --data supplies the noise."""
    from detector.hashing.encoder import SHIPPED, Encoder
    from detector.templates.eqcorrscan.imported import import_tribe
    from detector.templates.eqcorrscan.settings import tribe_config
    from detector.templates.eqcorrscan.tribe import read_tribe
    from detector.templates.storage import save_library
    from detector.waveforms.files.archive import Archive

    refuse_overwriting([args.out], [args.config, args.tribe, args.model])
    members = read_tribe(args.tribe)
    with write_whole(args.out) as file:
        if not args.config.exists():
            with write_whole(args.config) as text:
                text.write(tribe_config(members, str(args.tribe)).encode())
            searched = any(member.search for member in members)
            note = (
                "Party, with its threshold" if searched else "Tribe; look at its threshold, which a Tribe does not hold"
            )
            print(f"{args.config}: written to suit the {note}")
        config = config_of(args)
        archive = Archive(args.data, config) if args.data else None
        refuse_overwriting([args.out], list(archive.recordings) if archive else [])
        encoder = Encoder.from_file(args.model or SHIPPED, config.device)
        save_library(library := import_tribe(members, str(args.tribe), config, encoder, archive), file)
    templates, channels = counted(len(members), "template"), counted(len(library.channels), "channel")
    print(f"{args.out}: {len(library.ids)} of {templates}, on {channels}")
