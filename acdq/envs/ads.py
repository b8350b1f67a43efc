"""The bandit for internet ads."""

import numpy as np

from acdq.envs.settings import Ads


def _shares(total: np.ndarray, parts: int) -> np.ndarray:
    """Split `total` into near-equal whole numbers along a new first axis, the larger ones first."""
    return np.stack([total // parts + (part < total % parts) for part in range(parts)])


def show_ads(
    ads: Ads, trials: int, parts: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Show each ad to an equal share of the visitors, split into `parts` independent samples.

    Return the true rates [trials, ads], clicks [parts, trials, ads] and visitors [parts, 1, ads].
    """
    rates = rng.uniform(ads.min_rate, ads.max_rate, (trials, ads.ads))
    visitors = _shares(_shares(np.array(ads.visitors), ads.ads), parts)[:, None]
    return rates, rng.binomial(visitors, rates), visitors
