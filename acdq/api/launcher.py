"""The launcher's side of `acdq.launch`: read the caller's request, launch, and write the answer."""

import json
import pickle
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from acdq import hydra_cli, registry
from acdq.api import released
from acdq.api.class_digest import Contents
from acdq.cluster.progress import Progress
from acdq.compose import command_line
from acdq.compose.resolve import restore_resolver
from acdq.compose.sources import BUILT_IN
from acdq.errors import AcdqError
from acdq.sweep.expand import Sweep
from acdq.sweep.launch import launch
from acdq.sweep.settings import Launch

# The caller and the launcher pass each other these, in a temporary folder.
REQUEST_FILE = "request.pickle"
CONFIG_FOLDER = "conf"
MODULE_FOLDER = "modules"
ANSWER_FILE = "answer.json"  # {"out": …, "runs": […]}, or {"error": …}


@dataclass(frozen=True)
class Request:
    """What the launcher needs to know of its caller."""

    overrides: list[str]
    plugins: dict[tuple[str, str], str]  # for registry.PROVIDED_PLUGINS
    tasks: dict[str, str]  # the digest of each Gymnasium task among the plugins, by its id
    resolvers: dict[str, bytes]  # pickled, by name
    in_a_notebook: bool


def answer_request(folder: Path) -> None:
    """Carry out the request in `folder`, and write the answer there."""
    try:
        answer = _launch(pickle.loads((folder / REQUEST_FILE).read_bytes()), folder)
    except (AcdqError, OSError) as error:
        answer = {"error": str(error)}
    with suppress(FileNotFoundError):  # the caller has left, and removed the folder
        (folder / ANSWER_FILE).write_text(json.dumps(answer))


def _launch(request: Request, folder: Path) -> dict[str, Any]:
    _adopt(request)
    Progress.on_one_line = request.in_a_notebook
    parser = command_line.hydra_parser("acdq.launch")
    parser.error = _refuse  # type: ignore[method-assign]
    if "--version" in request.overrides:
        raise AcdqError("--version is for the command line. Here it is acdq.__version__.")
    args = command_line.read_flags(parser, request.overrides)
    if command_line.is_a_question(args) or args.shell_completion:
        raise AcdqError("Hydra's questions, such as --cfg and --help, are for `acdq launch`.")
    with hydra_cli.composing(args, folder / CONFIG_FOLDER):
        sweep = hydra_cli.sweep_of(args, args.multirun or None)
        out = Launch.of(sweep).out.absolute()
        released.keep_digests(folder / MODULE_FOLDER, out)
        _note_hidden_algos(sweep)
        implied = ["-m"] if sweep.multirun and not args.multirun else []
        sweep.command = ["acdq", "launch", *implied, *request.overrides]
        launch(sweep)
        return {"out": str(out), "runs": list(sweep.runs)}


def _adopt(request: Request) -> None:
    """Register the caller's resolvers here, and the modules that define its classes and tasks."""
    registry.PROVIDED_PLUGINS.update(request.plugins)
    if request.tasks:
        import gymnasium

        for task, callers in request.tasks.items():
            if Contents(gymnasium.registry.get(task)).digest == callers:  # it is Gymnasium's own
                del registry.PROVIDED_PLUGINS["env", task]
    for name, resolver in request.resolvers.items():
        with suppress(Exception):  # a config that uses it gets the error for an unknown resolver
            restore_resolver(name, pickle.loads(resolver))


def _note_hidden_algos(sweep: Sweep) -> None:
    """Add a note for each registered agent whose generated config hides a built-in `algo`."""
    # A class that hides a built-in class has its note from `Sweep.add`.
    configs = (run.config for run in sweep.runs.values() if not run.config.hidden_names)
    for name in sorted({config.names["algo"] for config in configs}):
        is_built_in = (BUILT_IN / f"algo/{name}.yaml").exists()
        if is_built_in and ("algo", name) in registry.PROVIDED_PLUGINS:
            sweep.note(f"algo={name} is your own, which hides the built-in one.")


def _refuse(message: str) -> NoReturn:
    raise AcdqError(f"{message}.")
