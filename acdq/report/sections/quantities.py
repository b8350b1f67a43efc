"""The final scores that a report compares, and their names."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass

from acdq.report.load import scores
from acdq.report.load.study import Setting, Task
from acdq.report.statistics import comparison
from acdq.report.statistics.comparison import Sample
from acdq.report.statistics.estimates import Estimate, Interval
from acdq.report.text import show
from acdq.runs.folder import Data
from acdq.runs.summary import SUMMARY_KEYS


@dataclass(frozen=True)
class Quantity:
    """One of a run's final scores, such as its return."""

    key: str  # in a run's scores
    noun: str  # in a sentence
    axis: str  # in a figure
    signed: bool = False  # whether a figure marks zero
    share: bool = False  # whether it lies between 0 and 1

    def samples(self, settings: Iterable[Setting]) -> dict[str, Sample]:
        """Return the sample of each setting that has this score, by label."""
        return {s.label: sample for s in settings if (sample := s.sample(self.key))}

    def estimate(self, setting: Setting) -> Estimate | None:
        """Return a setting's mean of this score, or None if it lacks the score."""
        sample = setting.sample(self.key)
        return comparison.mean(sample) if sample else None

    def interval(self, setting: Setting) -> Interval | None:
        """Return a setting's mean with its 95% interval, or None if it lacks the score."""
        estimate = self.estimate(setting)
        found = estimate.interval if estimate else None
        if self.share and found and found.low is not None and found.high is not None:
            return Interval(found.value, max(0.0, found.low), min(1.0, found.high))
        return found

    def among(self, settings: Iterable[Setting]) -> bool:
        """Return whether any of these settings has this score."""
        return any(setting.by_seed(self.key) for setting in settings)

    def is_comparable(self, setting: Setting) -> bool:
        """Return whether a setting has this score. A start bias with entropy doesn't count."""
        has_bonus = self is START_BIAS and setting.fact("values_include_entropy")
        return self.among([setting]) and not has_bonus

    def row(self, setting: Setting, *swept: str) -> Data:
        """Return a setting's row of a figure's CSV file, with its values of the `swept` keys."""
        mean, seeds = self.interval(setting), setting.scores(self.key)
        assert mean
        where = {key: show(setting.values.get(key, "default")) for key in swept}
        row = {"setting": setting.label, **where, "score": self.key, **asdict(mean)}
        return row | {"seeds": len(seeds), "by_seed": " ".join(map(str, seeds))}


def _late_mean(metric: str, noun: str, axis: str = "", **kind: bool) -> Quantity:
    """Return the quantity that is a metric's mean over the last 30% of training."""
    return Quantity(SUMMARY_KEYS[metric], noun, axis or noun.capitalize(), **kind)


RETURN = _late_mean("eval/return", "return", "Final return")
SUCCESS = _late_mean("eval/success", "success rate", "Final success rate", share=True)
START_BIAS = _late_mean("eval/bias", "bias at the start state", signed=True)
VISITED_BIAS = _late_mean("eval/visited_bias", "bias over visited states", signed=True)
NORMALISED_BIAS = Quantity(
    scores.NORMALISED_BIAS, "normalised bias", "Normalised bias", signed=True
)
TARGET_LIFT = _late_mean("eval/target_lift", "target lift", signed=True)
CANDIDATE_LIFT = _late_mean("eval/candidate_lift", "candidate lift", signed=True)
CLIP_RATE = _late_mean("eval/clip_rate", "clip rate", share=True)

REWARD = Quantity("reward_last_1000", "reward per step", "Final reward per step")
START_VALUE = Quantity("start_value", "value of the start state", "Value of the start state")
TABULAR_BIAS = Quantity("bias", "bias at the start state", "Bias (estimate − V*)", signed=True)
BANDIT_BIAS = Quantity("bias", "bias", "Bias", signed=True)


@dataclass(frozen=True)
class Criteria:
    """The scores by which the settings of one family of agents are compared."""

    performance: Quantity
    biases: Sequence[Quantity]  # the better measure first
    period: str  # a phrase for the part of training that a final score comes from
    logs_lifts: bool
    # Whether a value estimate that lags behind the truth counts as bias, if another setting's
    # estimate arrived in as many steps. Otherwise it is always taken for unfinished learning.
    lag_is_bias: bool
    suffix: str = ""  # added to file names, to keep them apart from the deep agents'


CRITERIA = {
    "deep": Criteria(
        RETURN,
        (VISITED_BIAS, START_BIAS),
        "over the last 30% of training",
        logs_lifts=True,
        lag_is_bias=False,
    ),
    "tabular": Criteria(
        REWARD,
        (TABULAR_BIAS,),
        "at the end of training",
        logs_lifts=False,
        lag_is_bias=True,
        suffix="-tabular",
    ),
}


def bias(family: str, settings: Sequence[Setting]) -> Quantity:
    """Return the family's measure of bias on which the most of these settings are comparable."""
    judged = [s for s in settings if len(s.scored) >= comparison.ENOUGH_SEEDS] or settings

    def coverage(quantity: Quantity) -> tuple[int, int]:
        complete = [s for s in judged if len(s.by_seed(quantity.key)) == len(s.scored)]
        return sum(map(quantity.is_comparable, complete)), len(complete)

    return max(CRITERIA[family].biases, key=coverage)


def climbing(task: Task) -> list[Setting]:
    """Return the settings whose bias may only show that their learning is unfinished."""
    found = [setting for setting in task.scored if setting.is_climbing]
    return [] if CRITERIA[task.family].lag_is_bias and len(found) < len(task.scored) else found


def headline(family: str, settings: Sequence[Setting]) -> list[Quantity]:
    """Return the scores that a figure of these settings' final scores shows."""
    quantities = (CRITERIA[family].performance, SUCCESS, bias(family, settings), TARGET_LIFT)
    shown = [quantity for quantity in quantities if quantity.among(settings)]
    # Every arm of the one-state task pays noise with a mean of zero, whatever the agent learns.
    is_noise = all("env.arms" in setting.values for setting in settings)
    return [quantity for quantity in shown if not (quantity is REWARD and is_noise)]
