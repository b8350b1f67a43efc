"""Ways to drive `acdq tune` from tests."""

import json
import os
import subprocess
import sys
from pathlib import Path

from launching import QUIET, ROOT, SUPPORT

from acdq import cli

TABLE = "algo=ac_cdq env.size=2 trials=4 steps=90 eval.every=10"


def words(line, out="runs"):
    return ["tune", *QUIET, f"out={out}", *line.split()]


def tune(line, out="runs"):
    return cli.main(words(line, out))


def start_search(line):
    command = [sys.executable, "-c", "import sys, acdq.cli; sys.exit(acdq.cli.main())"]
    environment = os.environ | {"PYTHONPATH": f"{ROOT}:{SUPPORT}"}
    return subprocess.Popen(
        command + words(line), env=environment, stdout=subprocess.PIPE, text=True
    )


def trials(out="runs"):
    return json.loads(Path(out, "search.json").read_text())["trials"]
