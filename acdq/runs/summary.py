"""A deep run's summary: the means of its evaluations over the last 30% of its steps."""

from collections.abc import Sequence
from statistics import fmean

from acdq.runs.metrics import Metrics
from acdq.runs.warnings import START_BIAS, VISITED_BIAS

# The metrics that are summarised, each with its key in the summary.
SUMMARY_KEYS = {
    f"eval/{name}": f"{name}_last_30pct"
    for name in (
        "return",
        "bias",
        "visited_bias",
        "target_lift",
        "candidate_lift",
        "clip_rate",
        "success",
    )
}


def is_late(step: float, steps: int) -> bool:
    """Return whether `step` lies in the last 30% of a run of `steps` steps."""
    return 10 * step > 7 * steps


def summarise(lines: Sequence[Metrics], steps: int) -> Metrics:
    """Return each summary metric's mean over the last 30% of `steps`, ignoring later lines."""
    lines = with_unreported_failures([line for line in lines if line["step"] <= steps])
    late = [line for line in lines if is_late(line["step"], steps)]
    evaluations = sum("eval/value_estimate" in line for line in late)
    summary = {}
    for metric, key in SUMMARY_KEYS.items():
        values = [line[metric] for line in late if metric in line]
        # If some evaluations withheld a bias, the others are no fair sample of it.
        withheld = metric in START_BIAS + VISITED_BIAS and len(values) < evaluations
        if values and not withheld:
            summary[key] = fmean(values)
    return summary


def with_unreported_failures(lines: Sequence[Metrics]) -> list[Metrics]:
    """Return the lines with a missing `eval/success` set to 0, if any evaluation has one.

    Some tasks mention success only when it happens.
    """
    if not any("eval/success" in line for line in lines):
        return list(lines)
    return [{"eval/success": 0.0} | line if "eval/return" in line else line for line in lines]
