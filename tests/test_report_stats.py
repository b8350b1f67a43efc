import numpy as np
import pytest
import scipy.stats
from pytest import approx

from acdq.report.sections import compare
from acdq.report.statistics import estimates
from acdq.report.statistics.estimates import Interval

RNG = np.random.default_rng(1)
X, Y = RNG.gamma(2, 100, 12), RNG.gamma(2, 70, 9)


def scipy_interval(samples, statistic):
    return scipy.stats.bootstrap(
        samples, statistic, method="percentile", rng=np.random.default_rng(5)
    ).confidence_interval


def test_point_estimates_by_hand():
    scores = np.array([100.0, 1, 2, 3, 4, 5, 9, -50])
    assert estimates.mean([scores]).value == 9.25
    assert estimates.interquartile_mean([scores]).value == 3.5
    # Of six pairs x wins three and ties one.
    x, y = np.array([1.0, 3, 5]), np.array([2.0, 3])
    assert estimates.probability_of_beating([x], [y]).value == approx(3.5 / 6)
    assert estimates.over_seeds(np.array([1.0, 3])) == estimates.Measured(2, approx(1))
    assert estimates.over_trials(np.array([1.0, 3]), np.array([3.0, 4])) == estimates.Measured(
        2, 2.5
    )


@pytest.mark.parametrize(
    ("ours", "statistic"),
    [
        (estimates.mean, np.mean),
        (estimates.interquartile_mean, lambda x, axis: scipy.stats.trim_mean(x, 0.25, axis)),
    ],
)
def test_intervals_agree_with_scipy_and_repeat(ours, statistic):
    interval = ours([X])
    assert (interval.low, interval.high) == approx(scipy_interval([X], statistic), rel=0.03)
    assert ours([X]) == interval


def test_probability_and_p_agree_with_scipy():
    def share_of_wins(x, y, axis):
        return scipy.stats.mannwhitneyu(x, y, axis=axis).statistic / (len(X) * len(Y))

    chance = estimates.probability_of_beating([X], [Y])
    assert chance.value == approx(share_of_wins(X, Y, 0))
    assert (chance.low, chance.high) == approx(scipy_interval([X, Y], share_of_wins), abs=0.02)
    exact = scipy.stats.mannwhitneyu(X, Y, method="exact").pvalue
    assert estimates.p_value([X], [Y]) == approx(exact, abs=0.015)


def test_resampling_stays_within_an_environment():
    strata = [np.zeros(4), np.ones(12)]
    assert estimates.mean(strata) == Interval(0.5, 0.5, 0.5)
    assert estimates.interquartile_mean(strata) == Interval(1, 1, 1)
    # Ahead within both environments, though not across them; 2 of 20² arrangements are as extreme.
    low = np.array([1.0, 2, 3])
    ours, theirs = [low + 3, low + 103], [low, low + 100]
    assert estimates.probability_of_beating(ours, theirs) == Interval(1, approx(1), approx(1))
    assert estimates.p_value(ours, theirs) == approx(2 / 400, abs=0.002)


def test_one_seed_has_no_interval():
    one = [np.array([3.0])]
    assert estimates.mean(one) == estimates.interquartile_mean(one) == Interval(3)
    assert estimates.probability_of_beating(one, [Y]) == Interval(0)


def test_normalising():
    a, b = estimates.normalised([np.array([-10.0, 0]), np.array([30.0])])
    assert (a.tolist(), b.tolist()) == ([0, 0.25], [1])
    assert estimates.normalised([np.array([7.0, 7])])[0].tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("name", "environments", "seeds", "expected"),
    [
        ("mean", 1, 3, 0.75),
        ("mean", 1, 5, 0.84),
        ("mean", 1, 10, 0.90),
        ("mean", 3, 10, 0.90),
        ("interquartile_mean", 1, 3, 0.75),
        ("interquartile_mean", 1, 5, 0.89),
        ("interquartile_mean", 1, 10, 0.93),
        ("probability_of_beating", 1, 3, 0.80),
        ("probability_of_beating", 1, 5, 0.90),
        ("probability_of_beating", 1, 10, 0.94),
    ],
)
def test_coverage_is_what_the_docs_say(monkeypatch, name, environments, seeds, expected):
    monkeypatch.setattr(estimates, "RESAMPLES", 1000)
    rng, covered, repeats = np.random.default_rng(0), 0, 600
    for _ in range(repeats):
        x, y = (list(rng.normal(size=(environments, seeds))) for _ in range(2))
        if name == "probability_of_beating":
            interval, truth = estimates.probability_of_beating(x, y), 0.5
        else:
            interval, truth = getattr(estimates, name)(x), 0
        covered += interval.low <= truth <= interval.high
    assert covered / repeats == approx(expected, abs=0.035)


def test_a_winner_needs_five_seeds_and_a_clear_lead_over_all():
    def verdict(seeds, **leads):
        return compare.verdict({name: [np.arange(seeds) + lead] for name, lead in leads.items()})

    assert verdict(5, a=0, b=100, c=50).startswith("b is best")
    assert verdict(4, a=0, b=100, c=50).startswith("Too few seeds")
    assert verdict(5, a=0, b=100, c=99).endswith("don't show that it beats c.")
    assert verdict(5, a=0).startswith("One setting")


def test_one_lucky_seed_makes_no_winner():
    lucky = np.array([*range(9), 1e6])
    assert compare.verdict({"lucky": [lucky], "b": [np.arange(10) + 20.0]}).startswith("No clear")


def test_equal_settings_seldom_have_a_winner(monkeypatch):
    monkeypatch.setattr(estimates, "RESAMPLES", 500)
    rng = np.random.default_rng(0)
    verdicts = [compare.verdict({n: [rng.normal(size=10)] for n in "abc"}) for _ in range(300)]
    assert sum("is best" in verdict for verdict in verdicts) <= 0.05 * 300
