"""`acdq dashboard`, judged by the workspaces that reach the server."""

import json
import random

import pytest
from fake_runs import deep_run, grid_run
from wandb_server import Run, serving

from acdq.errors import AcdqError
from acdq.tracking.dashboard import build_dashboard

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def server(tmp_path):
    with serving(tmp_path / "home") as server:
        server.runs["ada/bias/any"] = server.runs["lab/paper/any"] = Run()
        yield server


def add(out, *args, mode="auto", make=deep_run, **kwargs):
    folder = make(out, *args, **kwargs)
    config = {"wandb": {"mode": mode, "project": "bias", "entity": None, "tags": []}}
    for key, value in folder.record()["settings"].items():
        section, _, name = key.partition(".")
        config[section] = config.get(section, {}) | {name: value} if name else value
    folder.write_config(config, sync=False)
    return folder


def upload_as_the_release_did(server, folder, rows=None):
    config = {key: {"value": value} for key, value in folder.config().items()}
    run = Run({"config": json.dumps(config)}, folder.metrics()[:rows], {"status": "finished"})
    server.runs[f"ada/bias/{wandb_id(folder)}"] = run


def wandb_id(folder):
    return folder.record()["wandb_id"]


def test_each_environment_gets_its_runs_grouped_by_what_varies(server, tmp_path, capsys):
    out = tmp_path / "runs"
    ants = [add(out, "ac_td3", "ant", k, seed) for k in (32, 64) for seed in (0, 1)]
    ants.append(add(out, "td3", "ant", settings={"algo.gamma": 0.9}))  # its algo tells it apart
    hoppers = [add(out, "td3", "hopper", settings={"algo.gamma": gamma}) for gamma in (0.9, 0.99)]
    add(out, "sac", "ant", mode="disabled")
    add(out, "ddpg", "ant").record_file.write_text("{")

    urls = build_dashboard(out).splitlines()

    assert capsys.readouterr().err.startswith("Left out: can't read")
    ant, hopper = server.workspaces()
    assert urls == [f"{server.url}/ada/bias?nw={view['name'][3:-2]}" for view in server.views]
    assert (ant.name, hopper.name) == ("acdq ant", "acdq hopper")
    assert sorted(ant.ids) == sorted(map(wandb_id, ants))
    assert sorted(hopper.ids) == sorted(map(wandb_id, hoppers))
    assert ant.grouping == ["algo.value.name", "k.value"]
    assert hopper.grouping == ["algo.value.name", "k.value", "algo.value.gamma"]
    assert ant.curves[:4] == [
        ("step", ["eval/return"]),
        ("step", ["eval/value_estimate", "eval/value_true"]),
        ("step", ["eval/bias"]),
        ("step", ["time/steps_per_second"]),
    ]
    assert ant.bars == ["return_last_30pct", "bias_last_30pct"]
    assert ant.scatters == [("config:k.value", f"summary:{key}") for key in ant.bars]
    assert hopper.scatters == [("config:algo.value.gamma", f"summary:{key}") for key in ant.bars]


def test_gym_tasks_are_told_apart_by_id_and_arguments(server, tmp_path):
    for name, kwargs in [("Pendulum-v1", {}), ("Pendulum-v1", {"g": 3.7}), ("Acrobot-v1", {})]:
        add(tmp_path / "runs", "td3", "gym", settings={"env.id": name, "env.kwargs": kwargs})
    build_dashboard(tmp_path / "runs")
    acrobot, pendulum = server.workspaces()
    assert (acrobot.name, acrobot.grouping[2:]) == ("acdq Acrobot-v1", [])
    assert (pendulum.name, pendulum.grouping[2:]) == ("acdq Pendulum-v1", ["env.value.kwargs.g"])


def test_each_task_of_a_suite_or_of_a_users_env_file_gets_its_own_workspace(server, tmp_path):
    for task in ("cheetah-run", "walker-walk"):
        add(tmp_path / "runs", "td3", "dmc", settings={"env.task": task})
    add(tmp_path / "runs", "dqn", "atari", settings={"env.game": "Pong"})
    for name in ("lab:Aim-v0", "lab:Throw-v0"):
        add(tmp_path / "runs", "td3", "mine", settings={"env.id": name})
    build_dashboard(tmp_path / "runs")
    names = [workspace.name for workspace in server.workspaces()]
    assert names == [
        f"acdq {task}" for task in ("Aim", "Pong", "Throw", "cheetah-run", "walker-walk")
    ]


def test_building_again_replaces_the_workspace_of_that_folder_only(server, tmp_path):
    first = add(tmp_path / "runs", k=32)
    add(tmp_path / "other", k=8)
    url = build_dashboard(tmp_path / "runs")
    assert build_dashboard(tmp_path / "other") != url
    second = add(tmp_path / "runs", k=64)
    assert build_dashboard(tmp_path / "runs") == url
    updated, other = server.workspaces()
    assert (sorted(updated.ids), len(other.ids)) == (sorted(map(wandb_id, [first, second])), 1)


def test_entity_project_and_app_path_reach_the_url(server, tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_APP_URL", f"{server.url}/wandb")
    add(tmp_path / "runs")
    url = build_dashboard(tmp_path / "runs", "lab", "paper")
    assert url.startswith(f"{server.url}/wandb/lab/paper?nw=")
    assert [(view["entityName"], view["projectName"]) for view in server.views] == [
        ("lab", "paper")
    ]


def test_errors_say_what_to_do(server, tmp_path, monkeypatch):
    with pytest.raises(AcdqError, match="no runs in"):
        build_dashboard(tmp_path)
    add(tmp_path / "runs", mode="disabled")
    with pytest.raises(AcdqError, match=r"wandb\.mode=disabled"):
        build_dashboard(tmp_path / "runs")
    add(tmp_path / "runs", seed=1)
    with pytest.raises(AcdqError, match=r"no project ada/typo, .* `acdq sync "):
        build_dashboard(tmp_path / "runs", project="typo")
    monkeypatch.delenv("WANDB_API_KEY")
    with pytest.raises(AcdqError, match=r"not logged in.*`wandb login`"):
        build_dashboard(tmp_path / "runs")
    assert server.views == []


def test_it_sits_out_a_rate_limit_at_every_stage(server, tmp_path):
    add(tmp_path / "runs")
    left = server.limit_each(["Viewer", "query Runs(", "query View(", "UpsertView2"], 4)
    build_dashboard(tmp_path / "runs")
    build_dashboard(tmp_path / "runs")
    assert len(server.views) == 1
    assert not any(left.values())


def test_the_lifts_and_a_rivals_knob_get_panels(server, tmp_path):
    late = {"visited_bias": 1.0, "target_lift": 1.0, "candidate_lift": 0.0, "clip_rate": 0.5}
    figures = {"estimator/spread": 1.0, "train/mine": 2.0, "eval/dormant_units": 0.1}
    for m in (1, 2):
        own = {"settings": {"estimator.m": m}, "evaluation": lambda _: figures}
        add(tmp_path / "runs", "redq", late=late, **own)
    add(tmp_path / "runs", "td3", "hopper", status="queued")
    build_dashboard(tmp_path / "runs")
    ant, queued = server.workspaces()
    drawn = [metrics[0].removeprefix("eval/") for _, metrics in ant.curves]
    assert "train/mine" in drawn
    assert drawn[:10] == [
        *("return", "visited_bias", "value_estimate", "bias"),
        *("target_lift", "candidate_lift", "clip_rate", "estimator/spread"),
        *("dormant_units", "time/steps_per_second"),
    ]
    assert ant.grouping[2:] == ["estimator.value.m"]
    for score in ("return", "visited_bias", "target_lift"):
        assert ("config:estimator.value.m", f"summary:{score}_last_30pct") in ant.scatters
    assert ("step", ["eval/candidate_lift"]) in queued.curves


def test_an_unstated_default_splits_a_group_and_an_ignored_key_does_not(server, tmp_path):
    for seed, settings in enumerate([{}, {"algo.utd": 5}, {"algo.hidden": [8]}]):
        add(tmp_path / "runs", "td3", seed=seed, settings=settings, ignored=["algo.hidden"])
    build_dashboard(tmp_path / "runs")
    assert server.workspaces()[0].grouping[2:] == ["algo.value.utd"]


def test_tables_and_networks_on_one_task_get_a_workspace_each(server, tmp_path):
    lake = {"env.name": "gym", "env.id": "FrozenLake-v1"}
    add(tmp_path / "runs", "dqn", settings=lake)
    add(tmp_path / "runs", "q", make=grid_run, settings=lake)
    build_dashboard(tmp_path / "runs")
    assert [(view.name, view.curves[0][1]) for view in server.workspaces()] == [
        ("acdq FrozenLake-v1", ["eval/return"]),
        ("acdq FrozenLake-v1 (tabular)", ["eval/reward"]),
    ]


def add_with_replay(out, size, seed, algo="td3", lr=0.1):
    """A run of 10,000 steps, so any replay at least that large decides nothing."""
    settings = {"algo.replay_size": size, "algo.lr": lr}
    ignored = ["algo.replay_size"] if size >= 10_000 else []
    return add(out, algo, seed=seed, settings=settings, ignored=ignored)


def test_a_replay_that_overflows_is_another_setting_and_no_seed_counts_twice(server, tmp_path):
    for size in (1000, 100_000, 200_000):
        for seed in (0, 1):
            upload_as_the_release_did(server, add_with_replay(tmp_path / "runs", size, seed))
    build_dashboard(tmp_path / "runs")
    (workspace,) = server.workspaces()
    assert workspace.grouping == ["algo.value.name", "k.value", "algo.value.replay_size"]
    assert [len(group) for group in workspace.groups(server.runs)] == [2, 2]


def test_a_run_of_acdq_0_1_joins_later_seeds_as_in_the_report(server, tmp_path):
    for seed, ignored in enumerate([[], ["algo.hidden"]]):
        upload_as_the_release_did(server, add(tmp_path / "runs", seed=seed, ignored=ignored))
    build_dashboard(tmp_path / "runs")
    assert [len(group) for group in server.workspaces()[0].groups(server.runs)] == [2]


@pytest.mark.parametrize("case", range(3))
def test_each_curve_averages_exactly_one_setting(server, tmp_path, case):
    draw = random.Random(case).choice
    expected = {}
    for seed in range(12):
        algo, size, lr = draw(["td3", "sac"]), draw([500, 10_000, 20_000]), draw([0.1, 0.2])
        folder = add_with_replay(tmp_path / "runs", size, seed, algo, lr)
        upload_as_the_release_did(server, folder)
        expected.setdefault((algo, min(size, 10_000), lr), set()).add(wandb_id(folder))
    build_dashboard(tmp_path / "runs")
    (workspace,) = server.workspaces()
    assert workspace.groups(server.runs) == {frozenset(ids) for ids in expected.values()}
    last = server.runs[f"ada/bias/{wandb_id(folder)}"]
    assert last.config.items() >= folder.config().items()
    assert last.summary == {"status": "finished"}


def test_it_says_when_the_server_has_none_of_the_runs_or_only_some(server, tmp_path, capsys):
    def complaint():
        build_dashboard(out)
        return capsys.readouterr().err.removeprefix("acdq ant: W&B has ")

    out = tmp_path / "runs"
    first, second = add(out, seed=0), add(out, seed=1)
    upload = f". Upload with: acdq sync {out}\n"
    assert complaint() == "none of its 2 runs" + upload
    upload_as_the_release_did(server, first)
    assert complaint() == "1 of its 2 runs" + upload
    upload_as_the_release_did(server, second, rows=0)
    assert complaint() == "2 of its 2 runs, and lacks rows of 1" + upload
    upload_as_the_release_did(server, second)
    assert complaint() == ""
    add(out, seed=2, status="queued")
    assert complaint() == "2 of its 3 runs (1 still queued)\n"


def test_plots_average_every_run_and_shared_warnings_show_once(server, tmp_path):
    warning = {"kind": "no_true_value", "text": "it ends early", "figures": ["eval/bias"]}
    for seed in range(101):
        add(tmp_path / "runs", seed=seed, lines=5, warnings=[warning] if seed < 7 else [])
    build_dashboard(tmp_path / "runs")
    (workspace,) = server.workspaces()
    assert workspace.runs_averaged == {101}
    assert workspace.notices == [
        "    Warning (no_true_value) on 7 runs: it ends early. Don't trust eval/bias."
    ]
