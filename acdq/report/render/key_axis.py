"""Where the values of a swept key lie along a figure's x axis."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

_LEAST_LOG_RATIO = 8  # of the largest value to the smallest
_LEAST_LINEAR_GAP = 0.03  # between numbers that can be told apart, as a share of their range
_WORD_GAP = 0.3  # between the numbers and a word, as a share of the numbers' range
_SLANTED: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
_SLANTED_WIDTH = 2  # in letters, of a slanted label


class KeyAxis:
    """An axis on which numbers lie at their values, with any words, such as "all", beyond them.

    It is logarithmic if the values span a wide range and that spreads them more evenly. A 0 then
    lies a decade before the next value. With fewer than two numbers, or if `to_scale` is false,
    the values are evenly spaced.
    """

    def __init__(self, values: Sequence[Any], to_scale: bool = True) -> None:
        """Choose the axis for `values`, which are distinct and in rising order."""
        numbers = [value for value in values if _is_number(value)]
        self.to_scale = to_scale and len(set(numbers)) > 1
        self.is_log = self.to_scale and _suits_log(numbers)
        # A log axis that starts at 0 is linear up to here.
        self._linear_below = numbers[1] if self.is_log and numbers[0] == 0 else 0
        # A place is a distance along the axis: a value, its logarithm, or else its rank.
        self._places = {repr(value): float(index) for index, value in enumerate(values)}
        if self.to_scale:
            places = list(map(self._place_of, numbers))
            gap = _WORD_GAP * np.ptp(places)
            first = values.index(numbers[0])
            before = places[0] - gap * np.arange(first, 0, -1)
            after = places[-1] + gap * np.arange(1, len(values) - first - len(numbers) + 1)
            self._places = dict(zip(map(repr, values), [*before, *places, *after], strict=True))
        self._values = values
        self._span = float(np.ptp(list(self._places.values()))) or 1.0

    @property
    def least_gap(self) -> float:
        """The distance between the two closest values, as a share of the values' range."""
        return _least_gap(list(self._places.values()))

    def x(self, value: Any, offset: float = 0) -> float:
        """Return a value's x coordinate, moved right by a share of the values' range."""
        if not offset and self.to_scale and _is_number(value):
            return value
        place = self._places[repr(value)] + offset * self._span
        if self._linear_below and 10**place < self._linear_below:
            return self._linear_below * (1 + place - math.log10(self._linear_below))
        return float(10**place if self.is_log else place)

    def joins(self, value: Any) -> bool:
        """Return whether a line may pass through this value: not through a word among numbers."""
        return _is_number(value) or not self.to_scale

    def apply(
        self, axes: Axes, labels: Sequence[str], letters: float, margins: tuple[float, float]
    ) -> None:
        """Set up an x axis that is about `letters` wide, with a labelled tick at each value.

        `margins` is the room before the first value and after the last, as shares of their range.
        """
        if self._linear_below:
            axes.set_xscale("symlog", linthresh=self._linear_below, linscale=0.9)  # one decade
        elif self.is_log:
            axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
        per_place = letters / (self._span * (1 + sum(margins)))
        columns = [place * per_place for place in self._places.values()]
        neighbours = pairwise(zip(columns, map(len, labels), strict=True))
        upright = all(right - left >= (a + b) / 2 + 1 for (left, a), (right, b) in neighbours)
        ticks = [self.x(value) for value in self._values]
        if upright:
            axes.set_xticks(ticks, labels)
        else:
            axes.set_xticks(ticks, _thinned(labels, columns), **_SLANTED)
        axes.set_xlim(self.x(self._values[0], -margins[0]), self.x(self._values[-1], margins[1]))

    def _place_of(self, number: float) -> float:
        if not self.is_log:
            return float(number)
        return math.log10(number or self._linear_below / 10)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _suits_log(numbers: Sequence[float]) -> bool:
    """Return whether sorted numbers span a wide range, and a log scale would space them better."""
    if numbers[0] == 0 and _least_gap(numbers) < _LEAST_LINEAR_GAP:
        return numbers[1] > 0 and _LEAST_LOG_RATIO * numbers[1] <= numbers[-1]
    if len(numbers) < 3 or not 0 < _LEAST_LOG_RATIO * numbers[0] <= numbers[-1]:
        return False
    return _least_gap(list(map(math.log, numbers))) > _least_gap(numbers)


def _least_gap(places: Sequence[float]) -> float:
    gaps = [b - a for a, b in pairwise(places) if b > a]
    return min(gaps) / (places[-1] - places[0]) if gaps else 1.0


def _thinned(labels: Sequence[str], columns: Sequence[float]) -> list[str]:
    """Return the labels, with "" for each that would overlap the one before even when slanted."""
    kept, last = [], -np.inf
    for label, column in zip(labels, columns, strict=True):
        fits = column - last >= _SLANTED_WIDTH
        kept.append(label if fits else "")
        last = column if fits else last
    return kept
