"""What the launcher's last lines and `acdq status` say of warnings, failures and uploads."""

import json
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
from fake_runs import deep_run

from acdq import cli
from acdq.runs.folder import find_runs
from acdq.runs.ownership import this_process
from acdq.sweep.conclusion import conclude, print_warnings_and_uploads
from acdq.tracking.receipt import Receipt, read_receipt, write_receipt

OUT = Path("my runs")
LOST = {"kind": "no_true_value", "text": "it ends early", "figures": ["eval/bias"]}


def last_lines_of_a_launch():
    return conclude(find_runs(OUT), SimpleNamespace(out=OUT, again="the same command"))


def last_lines_of_a_search():
    print_warnings_and_uploads(OUT)


def status():
    return cli.main(["status", str(OUT)])


def change_writer(folder, **process):
    file = folder.path / "wandb/receipt.json"
    receipt = json.loads(file.read_text())
    file.write_text(json.dumps(receipt | {"process": receipt["process"] | process}))


@pytest.mark.parametrize("command", [last_lines_of_a_launch, last_lines_of_a_search, status])
def test_the_runs_that_wandb_lacks_are_counted_with_the_command_to_upload_them(command, capsys):
    runs = [deep_run(OUT, seed=seed) for seed in range(7)]
    write_receipt(runs[0], "uploaded")
    write_receipt(runs[1], "disabled")
    assert not command()
    assert "W&B" not in capsys.readouterr().out

    write_receipt(runs[2], "offline")
    write_receipt(runs[3], "failed", "no route")
    write_receipt(runs[4], "failed", "no route")
    for released, mode in zip(runs[5:], ["auto", "disabled"], strict=True):
        (released.path / "wandb").mkdir()
        released.write_config({"wandb": {"mode": mode}}, sync=False)
    assert not command()
    assert (
        "W&B lacks 3 runs (2 failed to upload, 1 logged offline). "
        "Upload with: acdq sync 'my runs'\n"
        "  For 2 runs, the cause was: no route\n"
        "The upload of 1 run to W&B is unconfirmed. Check it with: acdq sync 'my runs'\n"
    ) in capsys.readouterr().out


def test_a_running_run_counts_only_if_its_upload_fails(capsys):
    folder = deep_run(OUT, status="running", process=vars(this_process()))
    for receipt, counts in [("offline", False), ("uploading", False), ("failed", True)]:
        write_receipt(folder, receipt)
        status()
        assert ("W&B lacks 1 run" in capsys.readouterr().out) == counts


def test_an_upload_whose_process_has_gone_has_failed():
    folder = deep_run(OUT)
    cut_off = Receipt("failed", "the upload was cut off")
    write_receipt(folder, "uploading")
    assert read_receipt(folder) == Receipt("uploading")
    change_writer(folder, started=-100.0)  # an earlier process with our pid
    assert read_receipt(folder) == cut_off
    change_writer(folder, host="elsewhere")
    assert read_receipt(folder) == cut_off
    (folder.path / "wandb/.lock").touch()
    assert read_receipt(folder) == Receipt("uploading")


def test_an_upload_that_was_cut_off_after_its_last_row_is_unconfirmed(capsys):
    folder = deep_run(OUT)
    write_receipt(folder, "confirming", "no answer")
    assert read_receipt(folder) == Receipt("uploading")
    change_writer(folder, started=-100.0)
    assert read_receipt(folder) == Receipt("unconfirmed", "no answer")
    status()
    assert "sync 'my runs'\n  For 1 run, the cause was: no answer" in capsys.readouterr().out


@pytest.mark.slow
def test_the_launcher_waits_for_the_upload_of_a_finished_run(capsys):
    folder = deep_run(OUT)
    write_receipt(folder, "uploading")
    threading.Timer(0.2, write_receipt, [folder, "failed", "too late"]).start()
    last_lines_of_a_launch()
    assert "the cause was: too late" in capsys.readouterr().out


@pytest.mark.parametrize("command", [last_lines_of_a_launch, last_lines_of_a_search, status])
def test_a_warning_shows_once_for_all_the_runs_that_share_it(command, capsys):
    for seed in range(9):
        resumed = {"kind": "inexact_resume", "text": f"resumed at step {seed}", "figures": []}
        deep_run(OUT, seed=seed, warnings=[LOST, resumed])
    released = deep_run(OUT, seed=9, notes=["an old note"])
    command()
    names = [folder.name for folder in find_runs(OUT)]
    assert [line for line in capsys.readouterr().out.splitlines() if "Warning" in line] == [
        "Warning (no_true_value) on 9 runs: it ends early. Don't trust eval/bias.",
        *(f"Warning (inexact_resume) on {names[n]}: resumed at step {n}." for n in range(3)),
        "Warning (inexact_resume) on 6 runs more: `acdq status --json` has the texts.",
        f"Warning (note) on {released.name}: an old note.",
    ]


def test_status_gives_each_runs_warnings_failure_and_upload(capsys):
    write_receipt(deep_run(OUT, seed=0, warnings=[LOST]), "failed", "no route")
    deep_run(OUT, seed=1, status="failed", failure="diverged", error="NaN")
    deep_run(OUT, seed=2, status="running")  # with no process
    status()
    assert capsys.readouterr().out.splitlines()[1].endswith("  warning: no_true_value")
    cli.main(["status", str(OUT), "--json"])
    rows = json.loads(capsys.readouterr().out)
    assert [(row["warnings"], row["notes"], row["failure"], row["wandb"]) for row in rows] == [
        ([LOST], ["it ends early"], None, {"status": "failed", "reason": "no route"}),
        ([], [], "diverged", None),
        ([], [], "killed", None),
    ]
