"""Proposes new points: first spread evenly over the space, and then by Optuna from the scores."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import optuna
from optuna.samplers import RandomSampler, TPESampler

from acdq.tune.ledger import TuningTrial
from acdq.tune.search_space import Space

_MOST_REPEATS = 200  # the space counts as used up after so many draws in a row of tried points


def spread_points(space: Space, count: int) -> list[dict[str, str]]:
    """Return a Latin hypercube: each dimension is cut into `count` parts, and each gets a point.

    Independent draws often leave a part of a range untried, and the sampler then never goes there.
    """
    rng = np.random.default_rng(space.tune.seed)
    shares = {d.key: (rng.permutation(count) + rng.random(count)) / count for d in space.dimensions}
    return [
        {d.key: d.text_at(float(shares[d.key][i])) for d in space.dimensions} for i in range(count)
    ]


def proposals(space: Space, trials: Sequence[TuningTrial]) -> Iterator[dict[str, str]]:
    """Yield untried points from Optuna's sampler, until it finds no more.

    The study is rebuilt from the trials, with a seed that depends on how many there are. So a
    search proposes the same points whether or not it was ever stopped.
    """
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    seed = int(np.random.SeedSequence([space.tune.seed, len(trials)]).generate_state(1)[0])
    distributions = {dimension.key: dimension.distribution for dimension in space.dimensions}
    at_random = optuna.create_study(sampler=RandomSampler(seed))
    study = at_random
    if space.tune.sampler == "tpe":
        sampler = TPESampler(seed=seed, n_startup_trials=space.tune.batch)
        study = optuna.create_study(sampler=sampler)
        for trial in trials:
            study.enqueue_trial({d.key: d.parameter(trial.point[d.key]) for d in space.dimensions})
            loss = math.inf if trial.failure else space.objective.loss(trial.figures[0])
            study.tell(study.ask(distributions), loss)

    seen = [trial.point for trial in trials]
    repeats = 0
    while repeats < _MOST_REPEATS:
        parameters = (at_random if repeats else study).ask(distributions).params
        point = {d.key: d.text(parameters[d.key]) for d in space.dimensions}
        if point in seen:
            repeats += 1
        else:
            repeats = 0
            seen.append(point)
            yield point
