"""The final scores that a report compares, and their names."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from acdq.report.load.study import Setting
from acdq.report.statistics import comparison
from acdq.report.statistics.comparison import Sample
from acdq.report.statistics.estimates import Estimate, Interval
from acdq.report.text import listed


@dataclass(frozen=True)
class Quantity:
    key: str  # in a run's scores
    noun: str  # in a sentence
    axis: str
    signed: bool = False  # whether zero is a landmark
    share: bool = False  # whether it lies between 0 and 1

    def samples(self, settings: Iterable[Setting]) -> dict[str, Sample]:
        """By label, of the settings that have it."""
        return {s.label: sample for s in settings if (sample := s.sample(self.key))}

    def estimate(self, setting: Setting) -> Estimate | None:
        sample = setting.sample(self.key)
        return comparison.mean(sample) if sample else None

    def interval(self, setting: Setting) -> Interval | None:
        estimate = self.estimate(setting)
        found = estimate.interval if estimate else None
        if self.share and found and found.low is not None and found.high is not None:
            return Interval(found.value, max(0.0, found.low), min(1.0, found.high))
        return found

    def among(self, settings: Iterable[Setting]) -> bool:
        return any(setting.by_seed(self.key) for setting in settings)


RETURN = Quantity("return_last_30pct", "return", "Final return")
SUCCESS = Quantity("success_last_30pct", "success rate", "Final success rate", share=True)
START_BIAS = Quantity("bias_last_30pct", "bias at the start state", "Bias at the start state", True)
VISITED_BIAS = Quantity(
    "visited_bias_last_30pct", "bias over visited states", "Bias over visited states", True
)
TARGET_LIFT = Quantity("target_lift_last_30pct", "target lift", "Target lift", True)
CANDIDATE_LIFT = Quantity("candidate_lift_last_30pct", "candidate lift", "Candidate lift", True)
CLIP_RATE = Quantity("clip_rate_last_30pct", "clip rate", "Clip rate", share=True)

REWARD = Quantity("reward_last_1000", "reward per step", "Final reward per step")
START_VALUE = Quantity("start_value", "value of the start state", "Value of the start state")
TABULAR_BIAS = Quantity("bias", "bias at the start state", "Bias (estimate − V*)", True)
BANDIT_BIAS = Quantity("bias", "bias", "Bias", True)


def performance(family: str) -> Quantity:
    return RETURN if family == "deep" else REWARD


def bias(family: str, settings: Sequence[Setting]) -> Quantity:
    """Over visited states, which is the steadier measure, if every run has it, pilots aside."""
    if family != "deep":
        return TABULAR_BIAS
    settings = [s for s in settings if len(s.results) >= comparison.ENOUGH_SEEDS] or settings
    everywhere = all(len(s.by_seed(VISITED_BIAS.key)) == len(s.results) for s in settings)
    return VISITED_BIAS if everywhere else START_BIAS


def headline(family: str, settings: Sequence[Setting]) -> list[Quantity]:
    """What a figure of final scores shows of these settings."""
    quantities = (performance(family), SUCCESS, bias(family, settings), TARGET_LIFT)
    return [quantity for quantity in quantities if quantity.among(settings)]


def entropy_caution(settings: Iterable[Setting]) -> str:
    """For wherever the bias at the start state is shown."""
    soft = list(dict.fromkeys(s.method.head for s in settings if s.method.counts_entropy))
    if not soft:
        return ""
    return (
        f" The value of the start state includes an entropy bonus for {listed(soft)}, so that "
        "bias isn't comparable with the others'."
    )
