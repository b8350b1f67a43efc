"""`acdq launch`: Hydra's command line. Hydra answers its own questions; acdq does the launching."""

import sys
from collections.abc import Sequence
from pathlib import Path
from unittest import mock

import hydra
from hydra._internal.utils import get_args_parser

from acdq.sweep.sources import BUILT_IN, add_user_folders, searching


def main(argv: Sequence[str]) -> int:
    parser = get_args_parser()
    parser.prog = "acdq launch"
    parser.add_argument("--dry-run", action="store_true", help="the same as dry_run=true")
    args = parser.parse_intermixed_args(argv)
    primary = Path(args.config_path).resolve() if args.config_path else BUILT_IN
    config_name = args.config_name or "launch"
    add_user_folders(args.config_dir, primary)

    with searching(primary):
        if not (args.help or args.hydra_help or args.cfg or args.info or args.shell_completion):
            from acdq.sweep.expand import expand
            from acdq.sweep.launch import launch

            overrides = args.overrides + ["dry_run=true"] * args.dry_run
            return launch(expand(config_name, overrides, args.multirun))
        first = []
        if args.overrides:  # of a sweep, Hydra is asked about the first run
            from acdq.sweep.expand import first_run

            first = first_run(config_name, args.overrides)

    dropped = *args.overrides, "-m", "--multirun", "--dry-run"
    with mock.patch.object(sys, "argv", ["acdq", *first, *(w for w in argv if w not in dropped)]):
        hydra.main(str(primary), config_name, version_base="1.3")(_never_run)()
    return 0


def _never_run(config: object) -> None:
    raise AssertionError("Hydra was only asked a question")
