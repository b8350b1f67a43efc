"""`acdq launch` and `acdq tune`: Hydra's command line. Hydra answers only its own questions."""

import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from hydra._internal.utils import _run_hydra, get_args_parser

from acdq.compose.sources import BUILT_IN, add_user_folders, searching
from acdq.errors import AcdqError


def main(argv: Sequence[str], tune: bool = False) -> int:
    parser = get_args_parser()
    parser.prog = "acdq tune" if tune else "acdq launch"
    parser.add_argument("--dry-run", action="store_true", help="the same as dry_run=true")
    args = parser.parse_intermixed_args(argv)
    _refuse_idle_flags(args)
    primary = Path(args.config_path).resolve() if args.config_path else BUILT_IN
    config_name = args.config_name or "launch"
    add_user_folders(args.config_dir, primary, _searchpath(args.overrides))

    with searching(primary):
        if args.shell_completion:
            from acdq.compose.completion import complete

            complete(config_name, args.overrides)
            return 0
        overrides = args.overrides + ["dry_run=true"] * args.dry_run
        asks = args.help or args.hydra_help or args.cfg or args.info
        if tune and asks:
            raise AcdqError("Hydra's questions, such as --cfg, are for `acdq launch`.")
        if tune:
            from acdq.tune.command import search

            return search(config_name, overrides, _sources(args))
        if not asks:
            from acdq.sweep.expand import expand
            from acdq.sweep.launch import launch

            sweep = expand(config_name, overrides, args.multirun)
            if any(text.startswith("tune.") for text in overrides):
                sweep.note("tune has no effect on a launch. To search, use `acdq tune`.")
            return launch(sweep)
        if args.overrides:  # of a sweep, Hydra is asked about the first run
            from acdq.compose.presets import first_run

            args.overrides = first_run(config_name, args.overrides)

    args.run = args.multirun = False
    args.config_path = args.config_dir = None  # they are on the search path already
    _run_hydra(args, parser, _never_run, str(primary), config_name)
    return 0


def _refuse_idle_flags(args: Namespace) -> None:
    if args.experimental_rerun:
        raise AcdqError("--experimental-rerun is not used: the same command resumes a run.")
    if (args.resolve and not (args.cfg or args.help)) or (args.package and not args.cfg):
        raise AcdqError("--resolve and --package go with --cfg job.")
    if sum(map(bool, (args.cfg, args.info, args.shell_completion))) > 1:
        raise AcdqError("give only one of --cfg, --info and --shell-completion.")


def _sources(args: Namespace) -> list[str]:
    """The flags that say where configs come from, to be given again."""
    given = {"dir": args.config_dir, "path": args.config_path, "name": args.config_name}
    return [f"--config-{flag}={value}" for flag, value in given.items() if value]


def _searchpath(overrides: Sequence[str]) -> list[str]:
    """It is read before Hydra starts, since it decides which options the other overrides have."""
    for text in overrides:
        if given := re.fullmatch(r"\+*hydra\.searchpath=\[(.*)\]", text):
            return [entry.strip(" '\"") for entry in given[1].split(",") if entry]
    return []


def _never_run(config: object) -> None:
    raise AssertionError("Hydra was only asked a question")
