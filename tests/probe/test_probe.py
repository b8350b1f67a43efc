import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from launching import CLOCK, ROOT, finished

from acdq import cli
from acdq.inference.stored import StoredRun
from acdq.probe import snapshot

pytestmark = pytest.mark.slow

RELEASED = ROOT / "tests/fixtures/format-1"
RELEASE_0_2 = ROOT / "tests/fixtures/release-0.2/runs"
UNFINISHED, FINISHED = "ac_td3-*-seed0-*", "ac_td3-*-seed1-*"
FIGURES = ["estimate", "target_lift", "target_lift_se", "candidate_lift", "clip_rate"]


@pytest.fixture(autouse=True)
def _few_states(monkeypatch):
    monkeypatch.setattr(snapshot, "BATCHES", 3)


def released(pattern, release=RELEASED):
    (run,) = release.glob(pattern)
    return str(shutil.copytree(run, run.name))


@pytest.fixture
def probe(capsys):
    def probe(run, line):
        capsys.readouterr()
        assert cli.main(["probe", str(run), "--json", *line.split()]) == 0
        return json.loads(capsys.readouterr().out)

    return probe


@pytest.mark.parametrize("pattern", [UNFINISHED, FINISHED])
def test_k_among_continuous_actions(pattern, probe):
    rows = probe(released(pattern), "k=1,8,32 algo.candidate_noise=0,0.5")
    assert [list(row) for row in rows] == [["k", "algo.candidate_noise", *FIGURES]] * 6
    by = {(row["k"], row["algo.candidate_noise"]): row for row in rows}
    assert by[1, 0] | {"k": 32} == by[32, 0]
    assert by[1, 0.5]["candidate_lift"] == 0 != by[32, 0.5]["candidate_lift"]
    for k in 8, 32:  # every setting has the same states and the same noise
        gain = by[k, 0.5]["estimate"] - by[1, 0.5]["estimate"]
        assert by[k, 0.5]["candidate_lift"] == pytest.approx(gain, abs=1e-6)


def test_k_among_discrete_actions(probe):
    rows = probe(released("ac_cddqn-*"), "k=1,2,4,all estimator=action_candidate,clipped_double")
    clipped = rows.pop(1)
    assert (clipped["k"], clipped["target_lift"]) == (None, 0)
    assert [row["k"] for row in rows] == [1, 2, 4, "all"]
    estimates = [row["estimate"] for row in rows]
    assert estimates[0] > estimates[1] > estimates[2] > estimates[3] == clipped["estimate"]


def test_other_estimators_on_a_finished_runs_trained_networks(probe):
    line = (
        "env=gym env.id=Pendulum-v1 algo.hidden=[16] algo.batch_size=8 algo.gamma=0.5 algo.lr=0.03"
    )
    run = finished(f"algo=td3 {line} algo.tau=0.1 algo.warmup=200 steps=400 eval.episodes=1").path
    mean, half, least = probe(run, "estimator=convex estimator.beta=0,0.5,1")
    assert least["estimate"] < -3  # Pendulum pays about -6 a step, and new networks say about 0
    assert least["target_lift"] == 0 < half["target_lift"]
    assert half["target_lift"] == pytest.approx(mean["target_lift"] / 2, rel=1e-3)
    assert len(probe(run, "estimator=action_candidate,softmax_double")) == 2


def test_a_rivals_own_knob(probe):
    line = "env=gym env.id=Pendulum-v1 algo.hidden=[8] algo.warmup=5 steps=8 eval.episodes=1"
    for algo, knob in ("tqc", "estimator.drop=0,2,5"), ("redq", "estimator.m=1,4,10"):
        run = finished(f"algo={algo} {line} algo.utd=1 algo.gamma=0.5", algo).path
        lifts = [row["target_lift"] for row in probe(run, knob)]
        assert lifts[0] > lifts[1] > lifts[2]


# The last step, and the one at which weights are kept, both fall on a target sync.
DDQN = (
    "algo=ddqn env=gym env.id=CartPole-v1 algo.hidden=[16] algo.optimiser=adam algo.lr=1e-2 "
    "algo.warmup=100 algo.target_every=50 algo.gamma=0.5 eval.episodes=1 "
    "checkpoint.weights_every=200 checkpoint.keep_state=true"
)


def test_double_dqn_is_probed_between_its_target_syncs(probe):
    run = finished(f"{DDQN} steps=300").path
    line = "estimator=action_candidate k=1,2"
    with_state = probe(run, line)
    (run / "state.pt").unlink()
    for selecting, clipped in with_state, probe(run, line), probe(run, f"{line} --step 200"):
        assert selecting["target_lift"] > 3 * selecting["target_lift_se"] > 0
        assert clipped["target_lift"] == 0


def test_a_finished_run_is_probed_on_its_target_networks_and_its_replay(probe):
    """The targets hardly move here, so the trained networks would give quite other values."""
    run = finished(f"{DDQN} algo=cddqn algo.target_every=10000 steps=300").path
    state = torch.load(run / "state.pt")["task"]
    with StoredRun.open(run).env() as env:
        rows = state["replay"]["bytes"].numpy().view(env.transition_dtype())[:, 0]
    states = torch.from_numpy(rows["next_state"][rows["alive"] > 0].copy())

    def values(network):
        w1, b1, w2, b2 = network["weights"].values()
        return ((states @ w1.T + b1).relu() @ w2.T + b2).numpy()

    def clipped_double(role):
        a, b = map(values, state["agent"]["networks"][role])
        return np.minimum(a.max(1), b[np.arange(len(a)), a.argmax(1)]).mean()

    assert abs(clipped_double("online") - clipped_double("targets")) > 0.5
    for _ in "with its kept state", "without":
        assert probe(run, "")[0]["estimate"] == pytest.approx(clipped_double("targets"), abs=0.05)
        (run / "state.pt").unlink(missing_ok=True)


def test_a_released_run_is_probed_on_its_kept_state_or_with_a_warning(capsys):
    run = released("ac_td3-*", RELEASE_0_2)
    assert cli.main(["probe", run, "--json"]) == 0
    assert not capsys.readouterr().err
    Path(run, "state.pt").unlink()
    assert cli.main(["probe", run, "k=1,32"]) == 0
    out, err = capsys.readouterr()
    assert "kept neither its target networks nor its replay" in err
    assert "where training logged" in err
    assert "No conclusion is drawn" in out
    assert "moves the target" not in out


def test_a_released_double_dqn_without_its_targets_is_refused(probe, capsys):
    run = released("ddqn-*", RELEASE_0_2)
    selecting, clipped = probe(run, "estimator=action_candidate k=1,2")  # on its kept state
    assert selecting["estimate"] >= clipped["estimate"]
    assert cli.main(["probe", run, "--step", "50"]) == 2
    assert "one and the same network" in capsys.readouterr().err


OWN_RULES = """
from dataclasses import dataclass
import acdq

@acdq.register_estimator("trailing")
@dataclass(frozen=True, kw_only=True)
class Trailing(acdq.Estimator):
    rate: float

    def __call__(self, values, ceiling, k, rng):
        penalty = self.run_state.get("penalty", 0.0)
        self.run_state["penalty"] = penalty + self.rate
        return ceiling - penalty

@acdq.register_estimator("fading")
@dataclass(frozen=True, kw_only=True)
class Fading(acdq.Estimator):
    rate: float

    def discrete_value(self, after):
        return after.ceiling - self.rate * (1 - after.progress)
"""


def test_a_key_that_acts_through_a_state_or_a_schedule_is_not_called_negligible(
    capsys, monkeypatch
):
    Path("probed_rules.py").write_text(OWN_RULES)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr("acdq.probe.show.figures.save", lambda *_: "none")
    Path("conf/estimator").mkdir(parents=True)
    run = released("ddqn-*", RELEASE_0_2)
    for name, words in (("trailing", "keeps a state"), ("fading", "follows a schedule")):
        Path(f"conf/estimator/{name}.yaml").write_text(
            f"plugin: probed_rules\nname: {name}\nrate: 1"
        )
        assert cli.main(["probe", run, f"estimator={name}", "estimator.rate=1,100"]) == 0
        printed = "".join(capsys.readouterr())
        assert f"estimator={name} {words}" in printed
        assert "next to nothing" not in printed


def test_a_folder_that_is_not_ours_is_explained(capsys, monkeypatch):
    def refuse(*args, **kwargs):
        raise PermissionError(13, "Permission denied")

    run = released(UNFINISHED)
    monkeypatch.setattr(Path, "mkdir", refuse)  # as root, no mode would keep us out
    assert cli.main(["probe", run, "k=1,32"]) == 2
    out, err = capsys.readouterr()
    assert "Candidate lift" in out
    assert "Name a folder of your own with --to" in err


def test_the_table_and_the_figure(capsys):
    run = released(UNFINISHED)
    assert cli.main(["probe", run, "k=1,8,32", "estimator=action_candidate,double"]) == 0
    out = capsys.readouterr().out
    assert "Best pick's lift" in out and "No pick among the candidates could lift it" in out
    assert {file.suffix for file in Path(run, "probe").iterdir()} == {".png", ".pdf", ".csv"}
    assert len(Path(run, "probe/probe.csv").read_text().splitlines()) == 1 + 4


@pytest.mark.parametrize(
    ("pattern", "line", "message"),
    [
        (FINISHED, "algo.lr=1", "algo.lr can't be probed on this run. Choose from: k, estimator"),
        (FINISHED, "estimator={clip:false}", "Write it as estimator.KEY=VALUE"),
        (FINISHED, "k=all", "among continuous actions use 1 to"),
        (FINISHED, "k=0", "use a positive integer"),
        (FINISHED, "estimator=averaged", "reads 5 value functions, and this run has 2"),
        (FINISHED, "estimator=truncated_quantiles", "has no meaning on this ac_td3 run"),
        (FINISHED, "estimator=singel", "Did you mean 'single'?"),
        (FINISHED, "estimator.clipp=true", "Did you mean 'estimator.clip'?"),
        ("sac-*", "k=1,32", "k has no effect under estimator=clipped_double"),
        ("ac_cddqn-*", "k=7", "more than the 6 actions"),
        ("ac_cdq-*", "k=1", "is a tabular run"),
    ],
)
def test_what_cannot_be_probed_is_refused(pattern, line, message, capsys):
    assert cli.main(["probe", released(pattern), line]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("algo", ["darc", "crossq", "candidate_sac k=4"])
def test_an_agent_that_builds_on_another_is_measured_and_probed(algo, probe):
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    folder = finished(f"algo={algo} {CLOCK} algo.batch_size=8 kernels=false steps=30")
    logged = folder.metrics()[-1]
    assert {"eval/visited_bias", "eval/critic_gap", "eval/weight_norm"} < logged.keys()
    (own,) = probe(folder.path, "")
    assert own["target_lift"] == pytest.approx(logged["eval/target_lift"], rel=0.25, abs=2e-3)
    mean, least = probe(folder.path, "estimator=convex estimator.beta=0,1")
    assert mean["estimate"] > least["estimate"]
