"""A run's curves and scores, at its end or at an earlier step, for each family of agents."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from acdq.errors import AcdqError
from acdq.report.load.records import LoadedRun, read_lines
from acdq.runs.metrics import Metrics
from acdq.runs.summary import SUMMARY_KEYS, is_late, summarise, with_unreported_failures
from acdq.schema import whole_number

# A run's metrics by name: the steps in row 0, the values in row 1.
Curves = dict[str, np.ndarray]
Scores = dict[str, float]

_DRAWN = {
    *SUMMARY_KEYS,
    *("eval/value_true", "eval/value_estimate", "eval/value_estimate_se"),
    *("eval/reward", "eval/reward_se", "train/return"),
}
_FINAL_STEPS = 1000  # the steps over which reward_last_1000 is a mean


def parse_step(typed: str | int) -> int:
    """Return the step that `--at` names, such as 300k."""
    step = whole_number(str(typed))
    if step and step > 0:
        return step
    raise AcdqError(f"--at {typed}: give a whole number of steps, as in 100000, 1e5 or 100k.")


def drawn_lines(run: LoadedRun) -> list[Metrics]:
    """Return the run's lines of metrics, with only the metrics that a report draws."""
    lines = []
    for line in read_lines(run):
        drawn = {key: line[key] for key in line if key in _DRAWN or key.startswith("estimator/")}
        for key, value in drawn.items():
            if not (isinstance(value, int | float) and math.isfinite(value)):
                file = run.folder.metrics_file
                raise AcdqError(f"can't read {file}: {key} is not always a number")
        lines.append({"step": line["step"]} | drawn)
    return lines


def curves_of(lines: Sequence[Metrics]) -> Curves:
    """Return each metric's steps and values."""
    points = defaultdict(list)
    for line in with_unreported_failures(lines):
        for key, value in line.items():
            if key != "step":
                points[key].append((line["step"], value))
    return {key: np.array(pairs, dtype=float).T for key, pairs in points.items()}


def final_scores(run: LoadedRun) -> Scores:
    """Return the scores in a finished run's summary."""
    scoring = SCORING[run.family]
    scores = {k: v for k, v in run.summary.items() if v is not None and math.isfinite(v)}
    for key in scoring.required:
        if key not in scores and scoring.metrics[key] not in run.spoiled:
            raise AcdqError(f"{run.folder.record_file} has no {key} in its summary")
    return _with_tabular_bias(scores)


def _deep_scores_at(lines: Sequence[Metrics], step: int) -> Scores | None:
    scores = summarise(lines, step)
    return scores if SUMMARY_KEYS["eval/return"] in scores else None


def _tabular_scores_at(lines: Sequence[Metrics], step: int) -> Scores | None:
    curves = curves_of(lines)
    for metric in (
        "eval/reward",
        "eval/reward_se",
        "eval/value_estimate",
        "eval/value_estimate_se",
    ):
        if metric not in curves or not is_late(curves[metric][0, -1], step):
            return None
    # A line's reward is the mean since the line before. How the lines' errors are correlated is
    # not logged, so this takes the worst case, in which they add up.
    ends = curves["eval/reward"][0]
    spans = np.diff(np.maximum([0, *ends], ends[-1] - _FINAL_STEPS))
    scores = {"optimal_value": float(curves["eval/value_true"][1, -1])}
    for se in ("", "_se"):
        reward = np.average(curves[f"eval/reward{se}"][1], weights=spans)
        scores[f"reward_last_1000{se}"] = float(reward)
        scores[f"start_value{se}"] = float(curves[f"eval/value_estimate{se}"][1, -1])
    return _with_tabular_bias(scores)


def _with_tabular_bias(scores: Scores) -> Scores:
    """Add the bias to the scores of a run that knows the optimal value."""
    if not {"start_value", "start_value_se", "optimal_value"} <= scores.keys():
        return scores
    bias = scores["start_value"] - scores["optimal_value"]
    return scores | {"bias": bias, "bias_se": scores["start_value_se"]}


@dataclass(frozen=True)
class Scoring:
    """How the runs of one family of agents are scored."""

    metrics: Mapping[str, str]  # for each score, the logged metric that it comes from
    required: Sequence[str]  # the scores without which a finished run counts as damaged
    # From the lines up to a step, the scores of a run that ended there, or None if there was no
    # evaluation in the last 30% of those steps. A family that takes no steps has no such function.
    at_step: Callable[[Sequence[Metrics], int], Scores | None] | None


_TABULAR_SUMMARY = {
    "reward_last_1000": "eval/reward",
    "reward_last_1000_se": "eval/reward",
    "start_value": "eval/value_estimate",
    "start_value_se": "eval/value_estimate",
    "optimal_value": "eval/value_true",
}
_BANDIT_SUMMARY = dict.fromkeys(("bias", "bias_se", "variance", "mse"), "eval/bias")
SCORING = {
    "deep": Scoring(
        metrics={key: metric for metric, key in SUMMARY_KEYS.items()},
        required=[SUMMARY_KEYS["eval/return"]],
        at_step=_deep_scores_at,
    ),
    "tabular": Scoring(
        metrics=_TABULAR_SUMMARY | {"bias": "eval/bias", "bias_se": "eval/bias"},
        required=list(_TABULAR_SUMMARY),
        at_step=_tabular_scores_at,
    ),
    "bandit": Scoring(metrics=_BANDIT_SUMMARY, required=list(_BANDIT_SUMMARY), at_step=None),
}
