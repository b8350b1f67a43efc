"""One searched key: from Hydra's syntax to Optuna's distribution, and back to an override."""

import math
from dataclasses import dataclass
from typing import Any

from hydra.core.override_parser.types import IntervalSweep
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from acdq.compose.overrides import Axis, parse_override, read_axis, respell
from acdq.errors import AcdqError


@dataclass(frozen=True)
class NumericRange:
    prefix: str
    key: str
    low: float
    high: float
    log: bool
    whole: bool

    @property
    def distribution(self) -> BaseDistribution:
        if self.whole:
            return IntDistribution(int(self.low), int(self.high), log=self.log)
        return FloatDistribution(self.low, self.high, log=self.log)

    @property
    def examples(self) -> list[str]:
        """A value from the middle, which is a whole number only if all are, and both ends."""
        low, high = map(math.log, (self.low, self.high)) if self.log else (self.low, self.high)
        middle = low + 0.4871 * (high - low)
        middle = math.exp(middle) if self.log else middle
        if self.whole:
            return [self.text(value) for value in (middle, self.low, self.high)]
        return [repr(middle), repr(self.low), repr(self.high)]

    def text(self, parameter: float) -> str:
        """Rounded to what a person would type: about a thousandth of the interval."""
        if self.whole:
            return str(round(parameter))
        narrowness = max(abs(self.low), abs(self.high)) / (self.high - self.low)
        rounded = float(f"{parameter:.{3 + max(0, round(math.log10(narrowness)))}g}")
        return repr(min(max(rounded, self.low), self.high))

    def parameter(self, text: str) -> float:
        return int(text) if self.whole else float(text)


@dataclass(frozen=True)
class Choice:
    prefix: str
    key: str
    texts: list[str]
    ordered: bool  # a range(), in which neighbours are alike

    @property
    def distribution(self) -> BaseDistribution:
        if self.ordered:
            return IntDistribution(0, len(self.texts) - 1)
        return CategoricalDistribution(self.texts)

    @property
    def examples(self) -> list[str]:
        texts = self.texts
        return [texts[len(texts) // 2], texts[0], texts[-1]] if self.ordered else texts

    def text(self, parameter: Any) -> str:
        return self.texts[parameter] if self.ordered else parameter

    def parameter(self, text: str) -> int | str:
        return self.texts.index(text) if self.ordered else text


Dimension = NumericRange | Choice


def read(text: str) -> Dimension | Axis:
    """An override as something to search. One value, or the seeds, stay an `Axis`."""
    override = parse_override(respell(text))
    sweep = override.value()
    tags: set[str] = getattr(sweep, "tags", set())
    if tags - ({"log"} if isinstance(sweep, IntervalSweep) else set()):
        raise AcdqError(f"{text}: the only tag is log, on an interval: tag(log,interval(1e-4,1)).")
    if isinstance(sweep, IntervalSweep):
        element = override.get_key_element()
        key = element.lstrip("+~")
        assert sweep.start is not None
        assert sweep.end is not None
        low, high, whole = sweep.start, sweep.end, isinstance(sweep.start, int)
        interval = NumericRange(element.removesuffix(key), key, low, high, bool(tags), whole)
        _check(interval, text)
        return interval
    axis = read_axis(text)
    texts = list(dict.fromkeys(axis.texts))
    if axis.key == "seed" or len(texts) == 1:
        return Axis(axis.prefix, axis.key, texts)
    return Choice(axis.prefix, axis.key, texts, override.is_range_sweep())


def _check(interval: NumericRange, text: str) -> None:
    if interval.key == "seed":
        raise AcdqError(f"{text}: every trial runs on the same seeds. List them, as seed=0-2.")
    if not math.isfinite(interval.high - interval.low):
        raise AcdqError(f"{text}: both ends must be finite.")
    if interval.low >= interval.high:
        raise AcdqError(f"{text} is empty. Give the lower end first, and then a higher one.")
    if interval.log and interval.low <= 0:
        raise AcdqError(f"{text}: a log scale needs both ends above 0.")
