"""Estimates over seeds, with 95% intervals that keep their coverage even for three seeds.

Scores come as strata, which are one array of seeds for each environment. The mean, the
interquartile mean and the probability of beating are those that Agarwal et al. 2021 (arXiv
2108.13264) recommend. Their intervals are not, since a bootstrap of a few seeds is too narrow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import optimize, special

SIGNIFICANCE = 0.05

Strata = Sequence[np.ndarray]


@dataclass(frozen=True)
class Interval:
    """A value and its 95% interval; a single seed gives no interval."""

    value: float
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Measured:
    """A value and the number that follows its ±, which is usually its standard error."""

    value: float
    error: float | None = None


@dataclass(frozen=True)
class Estimate:
    """A mean with its standard error, and the degrees of `freedom` of its Student's t."""

    value: float
    error: float
    freedom: float  # 0 if the error is unknown
    units: int  # the seeds or trials behind it; if it joins several samples, the fewest

    @property
    def half_width(self) -> float:
        """Half the width of the interval, or 0 if there is none."""
        if not self.freedom:
            return 0.0
        return float(special.stdtrit(self.freedom, 1 - SIGNIFICANCE / 2)) * self.error

    @property
    def largest_size(self) -> float:
        """The largest absolute value that lies within the interval."""
        return abs(self.value) + self.half_width

    @property
    def interval(self) -> Interval:
        """The value with its 95% interval, if the error is known."""
        if not self.freedom:
            return Interval(self.value)
        return Interval(self.value, self.value - self.half_width, self.value + self.half_width)

    @property
    def measured(self) -> Measured:
        """The value with its standard error, if that is known."""
        return Measured(self.value, self.error if self.freedom else None)

    @property
    def p(self) -> float | None:
        """The p-value of the two-sided test that the true value is zero."""
        if not self.freedom:
            return None
        if not self.error:
            return 0.0 if self.value else 1.0
        return float(2 * special.stdtr(self.freedom, -abs(self.value) / self.error))


def over_seeds(scores: np.ndarray) -> Estimate:
    """Return the mean of independent scores, with its standard error."""
    seeds = len(scores)
    error = float(scores.std(ddof=1)) / math.sqrt(seeds) if seeds > 1 else 0.0
    return Estimate(float(scores.mean()), error, seeds - 1, seeds)


def over_trials(means: np.ndarray, errors: np.ndarray, trials: int) -> Estimate:
    """Return the mean over all trials, from each seed's mean and error over `trials` of them."""
    seeds = len(means)
    error = float(np.linalg.norm(errors)) / seeds
    return Estimate(float(means.mean()), error, seeds * (trials - 1), seeds * trials)


def weighted_sum(parts: Sequence[Estimate], weights: Sequence[float]) -> Estimate:
    """Add up independent estimates, with Welch and Satterthwaite's degrees of freedom."""
    value = float(np.dot(weights, [part.value for part in parts]))
    variances = np.multiply(weights, [part.error for part in parts]) ** 2
    total = float(variances.sum())
    freedoms = np.array([part.freedom for part in parts])
    freedom = freedoms.min()
    if freedom and total:
        freedom = 1 / np.sum((variances / total) ** 2 / freedoms)
    return Estimate(value, math.sqrt(total), float(freedom), min(part.units for part in parts))


def average(parts: Sequence[Estimate]) -> Estimate:
    """Return the mean of independent estimates."""
    return parts[0] if len(parts) == 1 else weighted_sum(parts, [1 / len(parts)] * len(parts))


def mean(strata: Strata) -> Interval:
    """Return the mean of the environments' means, with its 95% interval."""
    return average([over_seeds(scores) for scores in strata]).interval


def interquartile_mean(strata: Strata) -> Interval:
    """Return the mean, with its interval, without the top and bottom quarters (rounded down).

    Its standard error is Yuen's (1974), from the scores winsorised at the ends of what is kept.
    If that removes all the spread between seeds, the error is unknown and there is no interval.
    """
    ordered = np.sort(np.concatenate(strata))
    cut = len(ordered) // 4
    kept = ordered[cut : len(ordered) - cut]
    value = float(kept.mean())
    seeds = min(map(len, strata))
    winsorised = [np.clip(x, kept[0], kept[-1]) for x in strata]
    if seeds < 2 or (not any(map(np.ptp, winsorised)) and any(map(np.ptp, strata))):
        return Interval(value)
    variance = sum(len(x) * x.var(ddof=1) for x in winsorised)
    variance *= (len(ordered) - 1) / len(ordered) / (len(kept) * (len(kept) - 1))
    return Estimate(value, math.sqrt(variance), max(1, len(kept) - len(strata)), seeds).interval


def share_above(strata: Strata, threshold: float) -> Interval:
    """Return the share of runs above a threshold, averaged over the environments.

    The interval is Wilson's (1927), which keeps its width when all seeds fall on one side. It
    takes no credit for the differences between environments, so it errs on the wide side.
    """
    value = float(np.mean([np.mean(x > threshold) for x in strata]))
    if min(map(len, strata)) < 2:
        return Interval(value)
    runs = len(strata) ** 2 / sum(1 / len(x) for x in strata)  # fewer, if the strata are unequal
    pull = float(special.ndtri(1 - SIGNIFICANCE / 2)) ** 2 / runs
    centre, reach = value + pull / 2, math.sqrt(pull * value * (1 - value) + pull**2 / 4)
    return Interval(value, (centre - reach) / (1 + pull), (centre + reach) / (1 + pull))


def probability_of_beating(ours: Strata, theirs: Strata) -> Interval:
    """Return P(X > Y) + P(X = Y) / 2 for a random run of each, averaged over the environments.

    The interval is Newcombe's (2006, method 5): the probabilities from which the one observed is
    within 1.96 of their own standard errors, give or take half a win. It keeps its width when one
    side wins every time.
    """
    wins = [(np.sign(x[:, None] - y) + 1) / 2 for x, y in zip(ours, theirs, strict=True)]
    value = float(np.mean([table.mean() for table in wins]))
    sizes = tuple(table.shape for table in wins)
    if min(map(min, sizes)) < 2:
        return Interval(value)
    return Interval(value, _lowest_chance(value, sizes), 1 - _lowest_chance(1 - value, sizes))


@lru_cache(1024)  # with few seeds, the same arguments recur often
def _lowest_chance(observed: float, sizes: tuple[tuple[int, ...], ...]) -> float:
    """Return the lower end of Newcombe's 95% interval for the chance of beating the other side.

    `sizes` holds the two sides' numbers of seeds on each task.
    """
    m, n = np.transpose(sizes)
    observed -= 0.5 / np.sum(m * n)

    def excess(p: float) -> float:
        shared = ((m + n) / 2 - 1) * ((1 - p) / (2 - p) + p / (1 + p))
        variance = p * (1 - p) * np.sum((1 + shared) / (m * n)) / len(sizes) ** 2
        return (observed - p) ** 2 - special.ndtri(1 - SIGNIFICANCE / 2) ** 2 * variance

    return float(optimize.brentq(excess, 0, observed)) if observed > 0 else 0.0
