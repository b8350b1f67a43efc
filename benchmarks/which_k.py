"""The figure and the table of `experiment=which_k`, whose tasks a report would draw one by one.

python launch.py -m experiment=which_k out=runs/which_k
python -m benchmarks.which_k runs/which_k
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from acdq.config import Config
from acdq.envs.finite import world_of
from acdq.envs.settings import Grid, Gym, OneState
from acdq.runs.folder import RunFolder, find_runs

TABLE = Path(__file__).parents[1] / "docs/results/which-k.csv"
# Each estimator's name in the legend, and its colour.
ESTIMATORS = {
    "action_candidate": ("Action candidate (AC-CDQ)", "#0072B2"),
    "action_intersection": ("Action intersection", "#D55E00"),
    "single": ("Single (Q-learning)", "#000000"),
    "double": ("Double", "#999999"),
    "ensemble_double": ("Ensemble double", "#009E73"),
    "order_statistic": ("Order statistic", "#CC79A7"),
}


def _task(config: Config) -> tuple[str, tuple[int, int]]:
    """Return the task's title, and its place among the others."""
    env = config.env
    if isinstance(env, OneState):
        return f"One state, {env.arms} actions", (0, env.arms)
    if isinstance(env, Grid):
        return f"Grid, {env.size} by {env.size}", (1, env.size)
    assert isinstance(env, Gym)
    return env.id, (2, 0)


def _row(folder: RunFolder) -> dict[str, Any]:
    config, summary = Config.parse(folder.config()), folder.read().summary
    if not summary:
        sys.exit(f"{folder.path} has not finished.")
    task, place = _task(config)
    actions = world_of(config.env).actions
    bias = summary["start_value"] - summary["optimal_value"]
    deviation = summary["start_value_se"] * np.sqrt(config.trials - 1)
    return {
        "place": place,
        "task": task,
        "actions": actions,
        "estimator": config.names["estimator"],
        "k": config.candidates(actions) if config.estimator.takes_k else None,
        "optimal_value": summary["optimal_value"],
        "bias": bias,
        "bias_se": summary["start_value_se"],
        "rmse": np.hypot(bias, deviation),
        "reward": summary["reward_last_1000"],
        "reward_se": summary["reward_last_1000_se"],
    }


def table(runs: Path) -> pd.DataFrame:
    """Return a row for each task, estimator and K. A share and a count may name the same K."""
    rows = pd.DataFrame(map(_row, find_runs(runs))).astype({"k": "Int64"})
    key = ["task", "estimator", "k"]
    return rows.sort_values(["place", *key]).drop_duplicates(key).drop(columns="place")


def _draw(axes: Axes, task: pd.DataFrame) -> None:
    """Draw one task's error against K. An estimator without a K is a level line."""
    actions = task["actions"].iloc[0]
    axes.axvline(actions / 2, color="#e8e8e8", linewidth=7)
    for estimator, rows in task.groupby("estimator"):
        colour = ESTIMATORS[str(estimator)][1]
        if rows["k"].isna().all():
            axes.axhline(rows["rmse"].item(), color=colour, linestyle="--", linewidth=0.9)
            continue
        axes.plot(rows["k"], rows["rmse"], color=colour)
        for marker, side in ("^", rows[rows["bias"] > 0]), ("v", rows[rows["bias"] <= 0]):
            axes.plot(side["k"], side["rmse"], marker, color=colour, markersize=5)
    axes.set_title(task["task"].iloc[0], fontsize=10)
    axes.set_xticks(task["k"].dropna().unique().tolist())
    axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)


def figure(rows: pd.DataFrame) -> Figure:
    drawn = Figure(figsize=(10, 6.6), layout="constrained")
    *panels, spare = drawn.subplots(3, 4).flat
    for axes, (_, task) in zip(panels, rows.groupby("task", sort=False), strict=True):
        _draw(axes, task)
    has_k = set(rows.dropna(subset="k")["estimator"])
    entries = [
        Line2D([], [], color=colour, linestyle="-" if name in has_k else "--", label=label)
        for name, (label, colour) in ESTIMATORS.items()
    ]
    for marker, label in ("^", "Too high on average"), ("v", "Too low on average"):
        entries.append(Line2D([], [], color="#555555", marker=marker, linestyle="", label=label))
    entries.append(Line2D([], [], color="#e8e8e8", linewidth=7, label="Half the actions"))
    spare.legend(handles=entries, loc="center", frameon=False, fontsize=9)
    spare.axis("off")
    drawn.supxlabel("K")
    drawn.supylabel("Root mean square error of the start value")
    return drawn


if __name__ == "__main__":
    results = table(Path(sys.argv[1]))
    results.to_csv(TABLE, index=False, float_format="%.4g")
    figure(results).savefig(TABLE.with_suffix(".png"), dpi=150)
