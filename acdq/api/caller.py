"""The caller's side of `acdq.launch`: start the launcher, relay its output, and load the runs."""

import json
import os
import pickle
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TextIO

import cloudpickle
import pandas as pd

from acdq import registry
from acdq.api.class_digest import Contents
from acdq.api.default_configs import write_default_configs
from acdq.api.launcher import ANSWER_FILE, CONFIG_FOLDER, MODULE_FOLDER, REQUEST_FILE, Request
from acdq.api.script_modules import named_tasks, write_script_modules
from acdq.compose.resolve import custom_resolvers
from acdq.errors import AcdqError
from acdq.report.load.dataframes import load_runs

_POLL_SECONDS = 0.1
# An empty string, one that no command line can carry, or a second key outside any quotes.
_NOT_ONE_OVERRIDE = re.compile(r"""^\s*$|\x00|^[^'"]*\S\s+[+~]*[\w./@]+=""")


def launch(*overrides: str) -> pd.DataFrame:
    """Run what `acdq launch` runs for these overrides, and return its rows of `load_runs`.

        runs = acdq.launch("algo=ac_td3", "env=ant", "k=32,64", "seed=0-4")

    Several values make a sweep, with no need for "-m". Bad input raises `AcdqError`. A run that
    fails raises nothing, and has "failed" as its `status`. On an interrupt, local runs are saved
    before `KeyboardInterrupt` is raised, and the same call resumes them.
    """
    _check_call(overrides)
    with tempfile.TemporaryDirectory(prefix="acdq-") as temporary:
        folder = Path(temporary)
        tasks = list(named_tasks(overrides))
        request = Request(
            overrides=list(overrides),
            plugins=write_script_modules(folder / MODULE_FOLDER, tasks),
            tasks={task.id: Contents(task).digest for task in tasks},
            resolvers=_pickled_resolvers(),
            in_a_notebook=type(sys.stdout).__module__.startswith(("ipykernel", "google.colab")),
        )
        (folder / REQUEST_FILE).write_bytes(pickle.dumps(request))
        write_default_configs(folder / CONFIG_FOLDER)
        exit_code = _run_launcher(folder)
        if not (folder / ANSWER_FILE).exists():
            raise AcdqError(
                f"the launcher stopped early, with exit code {exit_code}. The same call goes on "
                "from what was saved."
            )
        answer = json.loads((folder / ANSWER_FILE).read_bytes())
    if "error" in answer:
        raise AcdqError(answer["error"])
    return _rows(Path(answer["out"]), answer["runs"])


def _check_call(overrides: Sequence[object]) -> None:
    for override in overrides:
        if not isinstance(override, str) or _NOT_ONE_OVERRIDE.search(override):
            raise AcdqError(
                f"{override!r} is not an override. Give each as a string of its own, as in "
                'acdq.launch("algo=td3", "seed=0-4").'
            )
        if "__main__:" in override or "__main__." in override:
            raise AcdqError(
                f"{override}: workers can't import a script or notebook. Define that name in a "
                "module, such as my_lab.py, and name the module."
            )
    if plugin := registry.plugin_being_imported():
        raise AcdqError(
            f"importing the plugin '{plugin}' calls acdq.launch, so every run would launch again. "
            'Put that call under `if __name__ == "__main__":`.'
        )


def _pickled_resolvers() -> dict[str, bytes]:
    """Return the caller's own OmegaConf resolvers, pickled, by name. Skip any that won't pickle."""
    pickled = {}
    for name, resolver in custom_resolvers().items():
        with suppress(Exception):
            pickled[name] = cloudpickle.dumps(resolver)
    return pickled


def _run_launcher(folder: Path) -> int:
    """Run the launcher to its end, and return its exit code.

    It stops its runs once its input closes, which also happens if this process is killed.
    """
    on_terminal = sys.stdout is sys.__stdout__ and sys.stdout is not None and sys.stdout.isatty()
    import_path = [str(folder / MODULE_FOLDER), *(str(Path(each).absolute()) for each in sys.path)]
    variables = {"OPENBLAS_NUM_THREADS": "1", **os.environ}
    variables |= {"PYTHONPATH": os.pathsep.join(import_path), "PYTHONIOENCODING": "utf-8"}
    command = [sys.executable, "-u", "-P", "-m", "acdq.api", str(folder)]
    with (folder / "out").open("wb") as out, (folder / "err").open("wb") as err:
        stdout = None if on_terminal else out
        process = subprocess.Popen(
            command, env=variables, stdin=subprocess.PIPE, stdout=stdout, stderr=err
        )
    with process, _reading(folder / "out") as output, _reading(folder / "err") as errors:
        try:
            _relay(process, output, errors)
        except BaseException:
            assert process.stdin
            process.stdin.close()
            _relay(process, output, errors)  # while the runs save
            raise
    return process.returncode


def _reading(file: Path) -> TextIO:
    return file.open(encoding="utf-8", errors="replace", newline="")


def _relay(process: subprocess.Popen[bytes], output: TextIO, errors: TextIO) -> None:
    """Copy a process's output to `sys.stdout` and `sys.stderr` until it ends, for a notebook."""
    has_ended = False
    while not has_ended:
        time.sleep(_POLL_SECONDS)
        has_ended = process.poll() is not None
        _write(output.read(), sys.stdout)
        _write(errors.read(), sys.stderr)


def _write(text: str, stream: TextIO | None) -> None:
    if text and stream is not None:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        with suppress(OSError):  # a closed terminal must not stop the runs
            stream.write(text.encode(encoding, errors="replace").decode(encoding))
            stream.flush()


def _rows(out: Path, names: list[str]) -> pd.DataFrame:
    """Return the rows of `load_runs` for those of the named runs that have a folder in `out`."""
    folders = [out / name for name in sorted(names) if (out / name / "run.json").exists()]
    rows = [row for folder in folders for row in load_runs(folder).to_dict("records")]
    return pd.DataFrame(rows) if rows else pd.DataFrame(columns=["run", "status"])
