"""Estimates over seeds, after Agarwal et al. 2021 (arXiv 2108.13264).

Scores come as strata: one array of seeds for each environment. Resampling stays within a stratum,
and every call starts from the same seed, so a number never depends on what else is reported.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.stats

ENOUGH_SEEDS = 5
SIGNIFICANCE = 0.05
RESAMPLES = 10_000

Strata = Sequence[np.ndarray]


@dataclass(frozen=True)
class Interval:
    """A value and its 95% percentile bootstrap interval; a single seed gives no interval."""

    value: float
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Measured:
    """A value and its standard error."""

    value: float
    error: float | None = None


def mean(strata: Strata) -> Interval:
    """The mean of the environments' means."""
    return _bootstrap(strata, lambda *s, axis: np.mean([x.mean(axis) for x in s], axis=0))


def interquartile_mean(strata: Strata) -> Interval:
    """The mean of all runs, less the lowest and the highest quarter (rounded down)."""
    return _bootstrap(
        strata, lambda *s, axis: scipy.stats.trim_mean(np.concatenate(s, axis), 0.25, axis)
    )


def probability_of_beating(ours: Strata, theirs: Strata) -> Interval:
    """P(X > Y) + P(X = Y) / 2 for a random run of each, averaged over the environments."""
    wins = [(np.sign(x[:, None] - y) + 1) / 2 for x, y in zip(ours, theirs, strict=True)]
    value = float(np.mean([table.mean() for table in wins]))
    if min(min(table.shape) for table in wins) < 2:
        return Interval(value)
    rng = np.random.default_rng(0)

    def shares(seeds: int) -> np.ndarray:
        """Resamples as each seed's share of the draws, which spares a table of wins for each."""
        return rng.multinomial(seeds, np.full(seeds, 1 / seeds), RESAMPLES) / seeds

    resampled = [(shares(len(table)) @ table * shares(len(table.T))).sum(1) for table in wins]
    low, high = np.percentile(np.mean(resampled, axis=0), [2.5, 97.5])
    return Interval(value, float(low), float(high))


def p_value(ours: Strata, theirs: Strata) -> float:
    """Two-sided Mann-Whitney test, by permuting the runs within each environment."""
    rng = np.random.default_rng(0)
    observed, null = 0.0, np.zeros(RESAMPLES)
    for x, y in zip(ours, theirs, strict=True):
        ranks = scipy.stats.rankdata(np.concatenate([x, y]))
        ranks = (ranks - ranks.mean()) / (len(x) * len(y))
        observed += ranks[: len(x)].sum()
        null += rng.permuted(np.tile(ranks, (RESAMPLES, 1)), axis=1)[:, : len(x)].sum(1)
    as_extreme = np.count_nonzero(np.abs(null) >= abs(observed) - 1e-12)
    return float(as_extreme + 1) / (RESAMPLES + 1)


def normalised(scores: Strata) -> list[np.ndarray]:
    """One environment's scores by setting, scaled so that its worst run is 0 and its best 1."""
    everything = np.concatenate(scores)
    span = np.ptp(everything)
    return [(x - everything.min()) / span if span else np.full(len(x), 0.5) for x in scores]


def over_seeds(scores: np.ndarray) -> Measured:
    error = float(scipy.stats.sem(scores)) if len(scores) > 1 else None
    return Measured(float(scores.mean()), error)


def over_trials(means: np.ndarray, errors: np.ndarray) -> Measured:
    """Seeds that each hold the same number of independent trials, taken together."""
    return Measured(float(means.mean()), float(np.linalg.norm(errors)) / len(errors))


def _bootstrap(strata: Strata, statistic: Callable[..., np.ndarray]) -> Interval:
    value = float(statistic(*strata, axis=-1))
    if min(map(len, strata)) < 2:
        return Interval(value)
    low, high = scipy.stats.bootstrap(
        strata,
        statistic,
        n_resamples=RESAMPLES,
        batch=2_000,
        method="percentile",
        rng=np.random.default_rng(0),
    ).confidence_interval
    return Interval(value, float(low), float(high))
