"""A longer run starts from a shorter one, and nobody could tell."""

import json
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import CLOCK, FAMILIES, ROOT, assert_identical, config_of, finished, launch

from acdq import cli
from acdq.runs import kept
from acdq.runs.folder import RunFolder, find_runs
from acdq.runs.ownership import this_process
from acdq.training import loop
from acdq.training.trainers.base import CannotGrowError
from acdq.training.trainers.final_rewards import FinalRewards

pytestmark = pytest.mark.slow

KEEP = "checkpoint.keep_state=true"
TOY = f"algo=td3 {CLOCK} eval.every=40"
SCHEDULED = "estimator=single estimator.name=scheduled +estimator.plugin=growers +estimator.by"
RELEASED = ROOT / "tests/fixtures/format-1"


def run(line, code=0):
    """Launch one run among the others, and give its folder."""
    assert launch(line) == code
    return max(find_runs(Path("runs")), key=lambda folder: folder.read().updated)


def stopped(line, at):
    log = loop.Loop._log

    def signalling(self):
        if self._step == at:
            signal.raise_signal(signal.SIGTERM)
        log(self)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop.Loop, "_log", signalling)
        return run(line, code=1)


def contents(folder):
    return {path: path.read_bytes() for path in folder.path.rglob("*") if path.is_file()}


@pytest.fixture
def steps_taken(monkeypatch):
    taken, stepped = [], loop.Throughput.stepped
    monkeypatch.setattr(loop.Throughput, "stepped", lambda *a: (taken.append(a[1]), stepped(*a)))
    return taken


@pytest.mark.parametrize(
    ("line", "lengths"),
    [
        # In the warm-up, between two lines, at an evaluation, and after replay has wrapped.
        (FAMILIES["actor_critic"], [30, 133, 200, 330]),
        (FAMILIES["deep_q"], [133, 330]),
        (f"algo=sac {CLOCK} eval.every=40 algo.network=toys:dropout_network", [47, 90]),
        (FAMILIES["tabular"], [133, 700, 1230]),  # whose final window then starts later
    ],
)
def test_a_grown_run_is_the_run_straight_through(line, lengths, steps_taken):
    folders, before = [], []
    for steps in lengths:
        folders.append(run(f"{line} steps={steps} {KEEP}"))
        before.append(contents(folders[-1]))
    assert steps_taken == list(range(1, lengths[-1] + 1))
    assert list(map(contents, folders)) == before
    record = folders[-1].read()
    assert (record.grown_from, record.grown_at, record.notes) == (folders[-2].name, lengths[-2], [])
    assert_identical(folders[-1], finished(f"{line} steps={lengths[-1]}", "whole"))


@pytest.mark.parametrize("at", [33, 70])  # at 70 it gives up its last evaluation
def test_it_grows_from_an_interrupted_run_and_can_itself_be_interrupted(at, steps_taken):
    shorter = stopped(f"{TOY} steps=70", at)
    before = contents(shorter)
    stopped(f"{TOY} steps=130", at=90)
    longer = run(f"{TOY} steps=130")
    assert steps_taken == list(range(1, 131))
    assert contents(shorter) == before
    assert_identical(longer, finished(f"{TOY} steps=130", "whole"))


def test_it_grows_from_an_interrupted_run_of_the_release(steps_taken):
    name = "ac_td3-reacher-action_candidate-k4-seed0-dad34f1efb"
    shutil.copytree(RELEASED / name, f"runs/{name}")
    old = RunFolder(Path("runs", name))
    line = json.loads((RELEASED / "commands.json").read_text())[name]
    record = run(f"{line} steps=120 log.every={old.config()['log']['every']}").read()
    assert steps_taken == list(range(old.read().step + 1, 121))
    assert any(f"first {old.read().step} steps ran with code" in note for note in record.notes)


@pytest.mark.parametrize(
    ("line", "shorter", "advice"),
    [
        (TOY, "", "Next time give the shorter run checkpoint.keep_state=true"),
        (TOY, f"{KEEP} eval.every=20 log.every=7 kernels=false", "eval.every=20 log.every=7 kern"),
        (f"{FAMILIES['tabular']} algo.warmup=${{steps}}", KEEP, "algo.warmup=60 in a shorter run"),
        (f"{FAMILIES['tabular']} {SCHEDULED}=progress", KEEP, "reads `progress`"),
        (
            f"algo=dqn {CLOCK} env.kwargs.actions=shifted {SCHEDULED}=progress",
            KEEP,
            "reads `progress`",
        ),
        (f"{FAMILIES['tabular']} {SCHEDULED}=count", KEEP, "isn't saved"),
    ],
)
def test_what_prevents_growing_is_caught_and_explained(line, shorter, advice, steps_taken, capsys):
    run(f"{line} steps=60 {shorter}")
    run(f"{line} steps=90")
    assert len(steps_taken) == 60 + 90
    output = capsys.readouterr().out
    assert "1 run starts from nothing" in output
    assert advice in output


@pytest.mark.parametrize(
    "line", [f"{FAMILIES['tabular']} {SCHEDULED}=step", f"{TOY} algo.replay_size=${{steps}}"]
)
def test_what_only_seems_to_depend_on_the_length_grows(line, steps_taken):
    run(f"{line} steps=60 {KEEP}")
    longer = run(f"{line} steps=90")
    assert len(steps_taken) == 90
    assert_identical(longer, finished(f"{line} steps=90", "whole"))


def test_another_run_is_no_origin(capsys):
    run(f"{TOY} steps=60 {KEEP}")
    for others in "seed=1", "algo.lr=0.1", "redo=true", "steps=50":
        assert launch(f"{TOY} steps=90 {others} dry_run=list") == 0
        assert "1 to start" in (output := capsys.readouterr().out)
        assert "from nothing" not in output


def test_a_damaged_state_costs_only_time():
    kept.state_file(run(f"{TOY} steps=60 {KEEP}")).write_bytes(b"half a file")
    longer = run(f"{TOY} steps=90")
    assert "its state is gone or damaged" in longer.read().notes[0]
    assert_identical(longer, finished(f"{TOY} steps=90", "whole"))


def test_a_table_stopped_in_its_last_window_grows_only_if_the_window_stays():
    line = f"{FAMILIES['tabular']} algo=q"
    stopped(f"{line} steps=40", at=30)
    assert "stopped within its last 1,000 steps" in stopped(f"{line} steps=1010", 5).read().notes[0]
    assert run(f"{line} steps=50").read().grown_at == 30


def test_the_lengths_of_one_sweep_build_on_each_other():
    line = f"{FAMILIES['tabular']} {KEEP}"
    assert launch(f"-m {line} steps=70,150 cluster.workers=1") == 0
    longer = RunFolder(Path("runs", config_of(f"{line} steps=150").name))
    assert longer.read().grown_at == 70
    assert_identical(longer, finished(f"{line} steps=150", "whole"))


def test_the_final_window_is_exact_wherever_the_run_grew():
    base = config_of(f"{FAMILIES['tabular']} trials=2")
    rewards = torch.randn(2600, 2, generator=torch.Generator().manual_seed(0))

    def window(steps, keep_state):
        checkpoint = replace(base.checkpoint, keep_state=keep_state)
        return FinalRewards(replace(base, steps=steps, checkpoint=checkpoint))

    def fill(final, first, last):
        for step in range(first + 1, last + 1):
            final.add(step, rewards[step - 1])
        return final

    @settings(max_examples=20)
    @given(st.lists(st.integers(1, 2600), min_size=3, max_size=3).map(sorted), st.booleans())
    def check(lengths, keep_state):
        at, short, long = lengths
        shorter, longer = fill(window(short, keep_state), 0, at), window(long, False)
        try:
            longer.load_state_dict(shorter.total, shorter.state_dict())
        except CannotGrowError:
            assert not keep_state
        else:
            assert fill(longer, at, long).total.equal(fill(window(long, False), 0, long).total)

    check()


def test_trim_drops_only_what_was_kept_for_later(capsys):
    line = f"{TOY} {KEEP} checkpoint.weights_every=25"
    shorter, longer = run(f"{line} steps=60"), stopped(f"{line} steps=120", at=80)
    assert kept.weight_steps(longer) == [25, 50, 75]
    results, unfinished = contents(shorter), contents(longer)

    waiting = longer.read()  # as if it were still in the queue
    waiting.queue(this_process())
    longer.write(replace(waiting, checkpoint_step=0))
    assert cli.main(["trim", str(shorter.path)]) == 0
    assert contents(shorter) == results
    assert "a longer run is about to start" in capsys.readouterr().out
    longer.record_file.write_bytes(unfinished[longer.record_file])

    assert cli.main(["trim", "runs"]) == 0
    assert results.keys() - contents(shorter).keys() == {kept.state_file(shorter)}
    assert cli.main(["trim", "runs", "--weights"]) == 0
    assert kept.weight_steps(shorter) == []
    assert contents(shorter).items() < results.items()
    assert shorter.checkpoint_file.exists()
    assert contents(longer) == unfinished
    assert cli.main(["trim", "nowhere"]) == 2
