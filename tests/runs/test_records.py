"""Warnings, failures, summaries and settings, as run.json holds them in every release."""

import logging
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from launching import ROOT

from acdq import cli
from acdq.errors import AcdqError
from acdq.runs import checkpoints
from acdq.runs.folder import RunFolder
from acdq.runs.log import logging_to
from acdq.runs.record import Record, failure_in, warnings_in
from acdq.runs.setting import setting_id
from acdq.runs.summary import summarise
from acdq.runs.warnings import RunWarning, spoiled_figures, warn

(RELEASED,) = (ROOT / "tests/fixtures/release-0.2/runs").glob("ac_td3-*")


@pytest.fixture
def folder():
    return RunFolder(shutil.copytree(RELEASED, Path("runs", RELEASED.name).absolute()))


@pytest.mark.slow
def test_a_warning_reaches_the_record_and_the_log_whatever_is_done_to_logging(folder):
    record = folder.read()
    with logging_to(folder, record):
        logging.disable()
        try:
            for _ in range(2):
                warn("no_true_value", "it stops early", ["eval/bias"])
        finally:
            logging.disable(logging.NOTSET)
    folder.write(record)
    stored = folder.record()
    assert stored["warnings"] == [
        {"kind": "no_true_value", "text": "it stops early", "figures": ["eval/bias"]}
    ]
    assert stored["notes"] == ["it stops early"]
    assert folder.log_file.read_text().count("WARNING it stops early") == 1
    assert folder.read() == record


def test_outside_a_run_a_warning_is_pythons():
    with pytest.warns(UserWarning, match="other units"):
        warn("units", "it speaks in other units")


@pytest.mark.parametrize(
    ("note", "spoiled"),
    [
        (
            "the task truncates itself, so eval/value_true is cut short and both biases are off",
            {"eval/value_true", "eval/bias", "eval/visited_bias"},
        ),
        (
            "the task truncates itself, so the true values in eval/visited_bias are cut short",
            {"eval/visited_bias"},
        ),
        ("the first 50 steps ran with torch 2.6.0", set()),
    ],
)
def test_a_releases_notes_are_read_as_warnings(note, spoiled):
    found = warnings_in({"notes": [note]})
    assert [warning.text for warning in found] == [note]
    assert spoiled_figures(found) == spoiled


def test_a_note_that_a_releases_job_adds_to_a_newer_record_is_kept(folder):
    ours = RunWarning("no_gpu", "it ran on the CPU")
    data = folder.record() | {"warnings": [ours.to_json()], "notes": [ours.text, "theirs"]}
    assert Record.from_json(data).warnings == [ours, RunWarning("note", "theirs")]


@pytest.mark.parametrize(
    ("record", "kind"),
    [
        ({"error": "train/critic_loss became inf at step 7"}, "diverged"),
        ({"error": "ValueError at step 7: the oven became hot at step 7"}, "error"),
        ({"error": "train/loss became nan at step 7", "failure": "killed"}, "killed"),
    ],
)
def test_a_failures_message_is_read_only_where_no_kind_was_recorded(record, kind):
    assert failure_in({"status": "failed"} | record) == kind
    assert failure_in({"status": "queued"} | record) is None


def test_the_summary_is_the_mean_after_seven_tenths_of_the_steps():
    lines = [
        {"step": 10, "eval/return": 900.0, "eval/success": 1.0},
        {"step": 70, "eval/return": 900.0, "eval/bias": 900.0},
        {"step": 80, "eval/return": 1.0, "eval/success": 0.5},
        {"step": 90, "train/return": 900.0},
        {"step": 100, "eval/return": 3.0},
        {"step": 110, "eval/return": 900.0},
    ]
    assert summarise(lines, 100) == {"return_last_30pct": 2.0, "success_last_30pct": 0.25}


@given(*[st.tuples(st.integers(0, 2), st.integers(0, 2), st.booleans())] * 2)
def test_runs_share_a_setting_only_if_all_that_decides_them_is_equal(one, other):
    def of(rate, size, size_is_ignored):
        return setting_id({"rate": rate, "size": size}, ["size"] if size_is_ignored else [])

    both_ignore_it = one[2] and other[2]
    assert (of(*one) == of(*other)) == (one[0] == other[0] if both_ignore_it else one == other)


@pytest.mark.parametrize("spelling", [".", "weights/..", f"../{RELEASED.name}/"])
def test_a_run_is_trimmed_from_within(folder, spelling, monkeypatch, capsys):
    monkeypatch.chdir(folder.path)
    assert cli.main(["trim", spelling]) == 0
    assert "of 1 of 1 runs" in capsys.readouterr().out
    assert not Path("state.pt").exists()


def test_a_colleagues_run_is_not_half_trimmed(folder, monkeypatch, capsys):
    monkeypatch.setattr("os.access", lambda path, *_, **__: Path(path).name != "weights")
    assert cli.main(["trim", "runs", "--weights"]) == 2
    assert "you may not write to" in capsys.readouterr().err
    assert (folder.path / "state.pt").exists()


def test_a_run_that_was_copied_without_its_checkpoint_says_so(folder):
    folder.checkpoint_file.unlink()
    with pytest.raises(AcdqError, match=r"copy its \.pt files too"):
        checkpoints.at(folder, None)


@pytest.mark.parametrize("line", ["[1]", "{}", '{"step": "last"}'])
def test_a_line_of_metrics_without_a_step_is_refused(folder, line):
    folder.metrics_file.write_text(f'{{"step": 1}}\n{line}\n')
    with pytest.raises(AcdqError, match="a line has no step"):
        folder.metrics()


def test_runs_one_folder_down_are_shown_or_named(capsys):
    shutil.copytree(RELEASED, Path("runs/demo", RELEASED.name))
    shutil.copytree(RELEASED, Path("runs/.replaced", RELEASED.name))
    assert cli.main(["status"]) == 0
    assert RELEASED.name in capsys.readouterr().out
    shutil.copytree("runs/demo", "runs/pilot")
    assert cli.main(["status"]) == 2
    assert "Choose from: runs/demo, runs/pilot." in capsys.readouterr().err
