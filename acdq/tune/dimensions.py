"""One searched key: read from Hydra's syntax, sampled by Optuna, and written as an override.

Both kinds of dimension deal in three forms of a value. Its *text* is what an override holds, its
*parameter* is what Optuna draws, and its *value* is what the config holds.

A dimension's `repr` is stored in search.json, so the classes' names and fields must not change.
"""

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

# Just off the middle, so that the example is a whole number only in an interval of whole numbers.
_NEAR_MIDDLE = 0.4871


@dataclass(frozen=True)
class Interval:
    """A key that takes any number between two ends."""

    prefix: str
    key: str
    low: float
    high: float
    log: bool
    whole: bool

    @property
    def distribution(self) -> BaseDistribution:
        """The distribution from which Optuna draws this key's value."""
        if self.whole:
            return IntDistribution(int(self.low), int(self.high), log=self.log)
        return FloatDistribution(self.low, self.high, log=self.log)

    @property
    def examples(self) -> list[str]:
        """The override texts to check before the search starts: near the middle, and both ends."""
        numbers = self._number_at(_NEAR_MIDDLE), self.low, self.high
        return [self.text(number) if self.whole else repr(number) for number in numbers]

    def _number_at(self, share: float) -> float:
        low, high = map(math.log, (self.low, self.high)) if self.log else (self.low, self.high)
        place = low + share * (high - low)
        return math.exp(place) if self.log else place

    def text_at(self, share: float) -> str:
        """Return the override text of the number at `share`, from 0 to 1, along the interval."""
        return self.text(self._number_at(share))

    def text(self, parameter: float) -> str:
        """Return the number as a person would type it, to about a thousandth of the range."""
        if self.whole:
            return str(round(parameter))
        narrowness = max(abs(self.low), abs(self.high)) / (self.high - self.low)
        digits = 3 + max(0, round(math.log10(narrowness)))
        rounded = float(f"{parameter:.{digits}g}")
        return repr(min(max(rounded, self.low), self.high))

    def text_of(self, value: Any) -> str | None:
        """Return a config value as override text, or None if it is not in the interval."""
        if type(value) not in (int, float) or not self.low <= value <= self.high:
            return None
        return self.text(value) if self.whole else repr(float(value))

    def parameter(self, text: str) -> float:
        """Return an override text as the number that Optuna would draw for it."""
        return int(text) if self.whole else float(text)


@dataclass(frozen=True)
class Choice:
    """A key that takes one of a list of values."""

    prefix: str
    key: str
    texts: list[str]
    ordered: bool  # true for a range(), whose neighbouring values are taken to be alike

    @property
    def values(self) -> list[Any]:
        """The choices, as the config holds them."""
        return Axis(self.prefix, self.key, self.texts).values

    @property
    def distribution(self) -> BaseDistribution:
        """The distribution from which Optuna draws an index into the choices."""
        if self.ordered:
            return IntDistribution(0, len(self.texts) - 1)
        return CategoricalDistribution(range(len(self.texts)))

    @property
    def examples(self) -> list[str]:
        """The choices to check before the search starts: all, or a range's middle and ends."""
        texts = self.texts
        return [texts[len(texts) // 2], texts[0], texts[-1]] if self.ordered else texts

    def text_at(self, share: float) -> str:
        """Return the override text of the choice at `share`, in [0, 1), along the list."""
        return self.texts[int(share * len(self.texts))]

    def text(self, parameter: Any) -> str:
        """Return the override text of the choice whose index Optuna drew."""
        return self.texts[parameter]

    def text_of(self, value: Any) -> str | None:
        """Return a config value as override text, or None if it is not among the choices."""
        return self.texts[self.values.index(value)] if value in self.values else None

    def parameter(self, text: str) -> int:
        """Return the index of the choice with this override text, as Optuna would draw it."""
        return self.texts.index(text)


Dimension = Interval | Choice


def read(text: str) -> Dimension | Axis:
    """Return an override as a dimension, or as an `Axis` if it has one value or names the seeds."""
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
        interval = Interval(
            prefix=element.removesuffix(key),
            key=key,
            low=sweep.start,
            high=sweep.end,
            log=bool(tags),
            whole=isinstance(sweep.start, int),
        )
        _check(interval, text)
        return interval
    axis = read_axis(text)
    texts = list(dict.fromkeys(axis.texts))
    if axis.key == "seed" or len(texts) == 1:
        return Axis(axis.prefix, axis.key, texts)
    return Choice(axis.prefix, axis.key, texts, override.is_range_sweep())


def _check(interval: Interval, text: str) -> None:
    if interval.key == "seed":
        raise AcdqError(f"{text}: every trial runs on the same seeds. List them, as seed=0-2.")
    if not math.isfinite(interval.high - interval.low):
        raise AcdqError(f"{text}: both ends must be finite.")
    if interval.low >= interval.high:
        raise AcdqError(f"{text} is empty. Give the lower end first, and then a higher one.")
    if interval.log and interval.low <= 0:
        raise AcdqError(f"{text}: a log scale needs both ends above 0.")
