"""Small run folders for the tests of the W&B mirror, and a stand-in for their training."""

import json
from pathlib import Path

from acdq.runs.folder import RunFolder
from acdq.tracking.mirror import mirrored

LINES = [{"step": 100 * n, "eval/return": n / 4} for n in range(1, 7)]
PATH = "ada/bias/id-run"


def new_run(name="run", mode="auto", status="running", lines=()):
    folder = RunFolder(Path("runs", name))
    folder.path.mkdir(parents=True)
    folder.write_record(
        {"format": 1, "status": status, "algo": "ac_td3", "env": "ant", "estimator": "e", "k": 32}
        | {"seed": 0, "step": 0, "steps": 600, "settings": {}, "summary": {}, "error": None}
        | {"group": "setting", "wandb_id": f"id-{name}"}
    )
    target = {"mode": mode, "project": "bias", "entity": None, "tags": ["trial"]}
    folder.write_config({"algo": {"name": "ac_td3", "hidden": [8, 8]}, "k": 32, "wandb": target})
    rewind(folder, lines)
    return folder


def text(lines):
    return "".join(json.dumps(line) + "\n" for line in lines)


def rewind(folder, lines):
    folder.metrics_file.write_text(text(lines))


def append(folder, piece):
    with folder.metrics_file.open("a") as file:
        file.write(piece)


def end(folder, status, **more):
    folder.write_record(folder.record() | {"status": status, "error": None} | more)


def train(folder, lines, status="finished", **more):
    with mirrored(folder):
        append(folder, text(lines))
        end(folder, status, **more)


def rows(server):
    return server.runs[PATH].lines if PATH in server.runs else []
