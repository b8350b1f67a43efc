"""A run's curves and scores, at its end or at an earlier step, for each family of agents."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import numpy as np
import pandas as pd

from acdq.errors import AcdqError
from acdq.report.load.records import LoadedRun
from acdq.report.text import listed
from acdq.runs.metrics import Metrics
from acdq.runs.summary import SUMMARY_KEYS, is_late, summarise, with_unreported_failures
from acdq.runs.user_files import differing_files
from acdq.schema import whole_number

Curve = tuple[np.ndarray, np.ndarray]  # steps and values
Curves = dict[str, Curve]  # by metric
Scores = dict[str, float]
Smoothing = Literal["auto"] | int  # the points in a moving average

SCORED = "scored"
NORMALISED_BIAS = "visited_bias_normalised_last_30pct"  # computed here, not in run.json
MOST_POINTS = 200  # in a curve of any but the main metrics, so that many runs fit in memory
_MAIN_METRICS = {
    *SUMMARY_KEYS,
    *("eval/value_true", "eval/value_estimate", "eval/value_estimate_se"),
    *("eval/reward", "eval/reward_se", "train/return", "eval/visited_bias_normalised"),
}
_WINDOWS_PER_CURVE = 40
_NUMBERS = (int, float, bool)
_FINAL_STEPS = 1000  # the steps over which reward_last_1000 is a mean


@dataclass(frozen=True)
class Outcome:
    """One run's result: its curves, and its final scores or the reason why it has none."""

    run: LoadedRun
    status: str  # SCORED, or a word for the reason, such as "failed"
    reason: str = ""
    curves: Curves = field(default_factory=dict)
    scores: Scores = field(default_factory=dict)


def parse_step(typed: str | int) -> int:
    """Return the step that `--at` names, such as 300k."""
    step = whole_number(str(typed))
    if step and step > 0:
        return step
    raise AcdqError(f"--at {typed}: give a whole number of steps, as in 100000, 1e5 or 100k.")


def outcomes(runs: Sequence[LoadedRun], at: int | None) -> list[Outcome]:
    """Score one setting's runs, at their end or at the step `at`. A seed counts only once."""
    found = []
    counted: dict[int, LoadedRun] = {}
    # Of two runs with one seed, prefer the shortest that was planned to reach `at`.
    for run in sorted(runs, key=lambda run: (run.seed, run.steps < (at or 0), run.steps)):
        try:
            outcome = _outcome(run, at)
        except AcdqError as error:
            outcome = Outcome(run, "unreadable", str(error))
        if run.seed in counted and outcome.status != "failed":
            outcome = _duplicate(run, counted[run.seed])
        elif outcome.status == SCORED:
            counted[run.seed] = run
        found.append(outcome)
    return found


def _outcome(run: LoadedRun, at: int | None) -> Outcome:
    """Return a run's scores at its end or at the step `at`, or else why it has none."""
    failed = Outcome(run, "failed", run.error or f"see {run.folder.log_file}")
    if run.status == "failed" and at is None:
        return failed
    lines = _drawn_lines(run)
    if run.status == "finished" and at in (None, run.steps):
        return _scored(run, _final_scores(run), lines, run.steps)
    scores_at = SCORING[run.family].at_step
    if at and scores_at and lines and lines[-1]["step"] >= at:
        lines = [line for line in lines if line["step"] <= at]
        if scores := scores_at(lines, at):
            return _scored(run, scores, lines, at)
        return Outcome(run, "unevaluated", f"no evaluation in the last 30% of {at:,} steps")
    if run.status == "failed":
        return failed
    if run.status == "finished":
        status, reason = "too short", f"ended at step {run.step:,}, before {at:,}"
    elif run.status == "interrupted" and not (run.step or run.hardware):
        status, reason = "not started", "the launch was stopped before its turn"
    else:
        status, reason = run.status, f"at step {run.step:,} of {run.steps:,}"
    return Outcome(run, status, reason, _curves(lines))


def _duplicate(run: LoadedRun, counted: LoadedRun) -> Outcome:
    """Return the outcome of a run that repeats the setting and seed of one that is `counted`."""
    reason = f"the same settings and seed as {counted.folder.name}"
    if keys := [key for key, value in run.settings.items() if counted.settings.get(key) != value]:
        reason += f", since both ignore {listed(keys)}"
    if files := differing_files([run.user_files, counted.user_files]):
        reason += f", although {listed(files)} changed between them"
    return Outcome(run, "duplicate", reason)


def is_main(metric: str) -> bool:
    """Return whether the report relies on a metric, so that its curve keeps all its points."""
    return metric in _MAIN_METRICS or metric.startswith("estimator/")


def across_seeds(
    curves: Sequence[Curve], smoothing: Smoothing = "auto"
) -> tuple[pd.DataFrame, int]:
    """Align some seeds' curves by step, as columns, and smooth them by a centred moving average.

    Return the table and the average's window. A training return is logged only when an episode has
    ended, so a seed's gaps are interpolated.
    """
    steps = np.unique(np.concatenate([curve[0] for curve in curves]))
    seeds = [np.interp(steps, x, y, left=np.nan, right=np.nan) for x, y in curves]
    frame = pd.DataFrame(np.transpose(seeds), index=pd.Index(steps.astype(int), name="step"))
    # The automatic window is odd, so that it has a centre.
    window = len(steps) // _WINDOWS_PER_CURVE | 1 if smoothing == "auto" else smoothing
    if window > 1:
        frame = frame.rolling(window, center=True, min_periods=1).mean().where(frame.notna())
    return frame, window


def thinned(steps: np.ndarray, values: np.ndarray) -> Curve:
    """Return the curve cut to at most MOST_POINTS points, by averaging consecutive points."""
    starts = np.arange(0, len(steps), math.ceil(len(steps) / MOST_POINTS))
    ends = np.append(starts[1:], len(steps))
    return steps[ends - 1], np.add.reduceat(values, starts) / (ends - starts)


def _drawn_lines(run: LoadedRun) -> list[Metrics]:
    """Return the run's lines of metrics with only finite numbers. A bad main metric is an error."""
    lines = run.lines()
    for line in lines:
        for key in [k for k, v in line.items() if type(v) not in _NUMBERS or not math.isfinite(v)]:
            if is_main(key):
                file = run.folder.metrics_file
                raise AcdqError(f"can't read {file}: {key} is not always a number")
            del line[key]
    return lines


def _curves(lines: Sequence[Metrics]) -> Curves:
    """Return the steps and values of each metric, other than the timings."""
    points: dict[str, list[float]] = defaultdict(list)
    for line in with_unreported_failures(lines):
        for key, value in line.items():
            points[key] += line["step"], value
    curves = {}
    for key in (key for key in points if key != "step" and not key.startswith("time/")):
        steps, values = (np.array(points[key][first::2], dtype=float) for first in (0, 1))
        steps, values = (steps, values) if is_main(key) else thinned(steps, values)
        curves[key] = _shared(steps.tobytes()), values
    return curves


@lru_cache(256)
def _shared(steps: bytes) -> np.ndarray:
    """Return one array for all the curves that have these steps, which halves their memory."""
    return np.frombuffer(steps)


def _scored(run: LoadedRun, scores: Scores, lines: Sequence[Metrics], end: int) -> Outcome:
    """Return the outcome of a run that is scored at the step `end`, with its normalised bias."""
    metric = "eval/visited_bias_normalised"
    late = [line[metric] for line in lines if metric in line and is_late(line["step"], end)]
    if late and SUMMARY_KEYS["eval/visited_bias"] in scores:
        scores[NORMALISED_BIAS] = float(np.mean(late))
    return Outcome(run, SCORED, curves=_curves(lines), scores=scores)


def _final_scores(run: LoadedRun) -> Scores:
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
    curves = _curves(lines)
    needed = [f"eval/{name}{se}" for name in ("reward", "value_estimate") for se in ("", "_se")]
    if not all(metric in curves and is_late(curves[metric][0][-1], step) for metric in needed):
        return None
    # A line's reward is the mean since the line before. How the lines' errors are correlated is
    # not logged, so this takes the worst case, in which they add up.
    ends = curves["eval/reward"][0]
    spans = np.diff(np.maximum([0, *ends], ends[-1] - _FINAL_STEPS))
    scores = {"optimal_value": float(curves["eval/value_true"][1][-1])}
    for se in ("", "_se"):
        reward = np.average(curves[f"eval/reward{se}"][1], weights=spans)
        scores[f"reward_last_1000{se}"] = float(reward)
        scores[f"start_value{se}"] = float(curves[f"eval/value_estimate{se}"][1][-1])
    return _with_tabular_bias(scores)


def _with_tabular_bias(scores: Scores) -> Scores:
    """Return the scores with `bias` added: the start value minus the optimal one, if known."""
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
        metrics={key: metric for metric, key in SUMMARY_KEYS.items()}
        | {NORMALISED_BIAS: "eval/visited_bias"},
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
