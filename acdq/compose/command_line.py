"""Hydra's flags, and its answers to `--help`, `--cfg` and `--info`."""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path

from hydra._internal.utils import _run_hydra, get_args_parser

from acdq.compose.blowups import limiting_interpolations
from acdq.errors import AcdqError
from acdq.schema import OTHER_LIBRARIES_KEYS


def hydra_parser(program: str) -> ArgumentParser:
    """Return the parser of Hydra's flags, with `--dry-run` added."""
    parser = get_args_parser()
    parser.prog = program
    parser.add_argument("--dry-run", action="store_true", help="the same as dry_run=true")
    return parser


def read_flags(parser: ArgumentParser, argv: Sequence[str]) -> Namespace:
    """Parse a command line, and refuse the flags that would do nothing."""
    args, unknown = parser.parse_known_intermixed_args(argv)
    if unknown:
        flag = unknown[0].partition("=")[0]
        key = flag.lstrip("-").replace("-", "_")
        ours = OTHER_LIBRARIES_KEYS.get(key, key).partition(" ")[0]
        raise AcdqError(
            f"unknown flag {flag}. A setting is written without dashes, as in {ours}=VALUE. "
            "--hydra-help lists the flags."
        )
    if args.experimental_rerun:
        raise AcdqError(
            "--experimental-rerun is not used: the same command resumes a run, and `acdq rerun` "
            "repeats one."
        )
    if (args.resolve and not (args.cfg or args.help)) or (args.package and not args.cfg):
        raise AcdqError("--resolve and --package go with --cfg job.")
    if sum(map(bool, (args.cfg, args.info, args.shell_completion))) > 1:
        raise AcdqError("give only one of --cfg, --info and --shell-completion.")
    if args.dry_run:
        args.overrides = [*args.overrides, "dry_run=true"]
    return args


def is_a_question(args: Namespace) -> bool:
    """Return whether the command only asks Hydra to print something."""
    return bool(args.help or args.hydra_help or args.cfg or args.info)


def answer(parser: ArgumentParser, args: Namespace, primary: Path, config_name: str) -> None:
    """Have Hydra print the output of `--help`, `--hydra-help`, `--cfg` or `--info`."""
    args.run = args.multirun = False
    args.config_path = args.config_dir = None  # they are on the search path already
    with limiting_interpolations():
        _run_hydra(args, parser, _never_run, str(primary), config_name)


def _never_run(config: object) -> None:
    raise AssertionError("Hydra was only asked a question")


def source_flags(args: Namespace) -> list[str]:
    """Return the given `--config-dir`, `--config-path` and `--config-name` flags, for printing."""
    given = {"dir": args.config_dir, "path": args.config_path, "name": args.config_name}
    return [f"--config-{flag}={value}" for flag, value in given.items() if value]


def searchpath(overrides: Sequence[str]) -> list[str]:
    """Return the entries of `hydra.searchpath`.

    They are read before Hydra starts, since they decide which options the other overrides have.
    """
    for text in overrides:
        if given := re.fullmatch(r"\+*hydra\.searchpath=\[(.*)\]", text):
            return [entry.strip(" '\"") for entry in given[1].split(",") if entry]
    return []
