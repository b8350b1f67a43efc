"""`acdq launch` and `acdq tune`, whose command line is Hydra's."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from acdq.compose import command_line
from acdq.compose.sources import BUILT_IN, add_user_folders, searching
from acdq.errors import AcdqError
from acdq.runs.code.watching import watching

if TYPE_CHECKING:
    from acdq.sweep.expand import Sweep


def main(argv: Sequence[str], tune: bool = False) -> int:
    """Run `acdq launch`, or `acdq tune`, with these arguments, and return the exit code."""
    command = ["acdq", "tune" if tune else "launch"]
    parser = command_line.hydra_parser(" ".join(command))
    args = command_line.read_flags(parser, argv)
    if command_line.is_a_question(args):
        if tune:
            raise AcdqError("Hydra's questions, such as --cfg, are for `acdq launch`.")
        _answer(parser, args)
        return 0

    with composing(args):
        if args.shell_completion:
            from acdq.compose.completion import complete

            complete(_config_name(args), args.overrides)
            return 0
        if tune:
            from acdq.tune.command import search

            flags = command_line.source_flags(args)
            return search(_config_name(args), args.overrides, flags, [*command, *argv])
        from acdq.sweep.launch import launch

        sweep = sweep_of(args, args.multirun)
        sweep.command = [*command, *argv]
        return launch(sweep)


@contextmanager
def composing(args: Namespace, generated: Path | None = None) -> Iterator[None]:
    """Within the block, let Hydra find the command's configs, and record what user code is run.

    `generated` is a folder of configs for classes that have no YAML file.
    """
    searchpath = command_line.searchpath(args.overrides)
    add_user_folders(args.config_dir, _primary(args), searchpath, generated)
    with searching(_primary(args)), watching():
        yield


def sweep_of(args: Namespace, multirun: bool | None) -> "Sweep":
    """Return the runs that a launch asks for. Call it within `composing`."""
    from acdq.sweep.expand import expand

    sweep = expand(_config_name(args), args.overrides, multirun)
    if any(text.startswith("tune.") for text in args.overrides):
        sweep.note("tune has no effect on a launch. To search, use `acdq tune`.")
    return sweep


def _answer(parser: ArgumentParser, args: Namespace) -> None:
    """Print the answer to `--help`, `--cfg` or `--info`. For a sweep, it shows the first run."""
    with composing(args):
        if args.overrides:
            from acdq.compose.presets import first_run

            args.overrides = first_run(_config_name(args), args.overrides)
    command_line.answer(parser, args, _primary(args), _config_name(args))


def _primary(args: Namespace) -> Path:
    return Path(args.config_path).resolve() if args.config_path else BUILT_IN


def _config_name(args: Namespace) -> str:
    return args.config_name or "launch"
