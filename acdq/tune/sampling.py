"""Asking Optuna for new points, once it has been told how the old ones did."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import optuna
from optuna.samplers import RandomSampler, TPESampler

from acdq.tune.ledger import TuningTrial
from acdq.tune.space import Space

_REPEATS = 200  # random draws in a row that were all tried before: then the space is used up


def proposals(space: Space, trials: Sequence[TuningTrial]) -> Iterator[dict[str, str]]:
    """Points that are new, for as long as there are any.

    The study lives in memory and is made afresh from the ledger, with a seed from the number of
    trials so far. So a search proposes the same whether or not it was ever stopped.
    """
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    seed = int(np.random.SeedSequence([space.tune.seed, len(trials)]).generate_state(1)[0])
    distributions = {dimension.key: dimension.distribution for dimension in space.dimensions}
    at_random = optuna.create_study(sampler=RandomSampler(seed))
    study = at_random
    if space.tune.sampler == "tpe":
        study = optuna.create_study(
            sampler=TPESampler(seed=seed, n_startup_trials=space.tune.batch)
        )
        for trial in trials:
            study.enqueue_trial({d.key: d.parameter(trial.point[d.key]) for d in space.dimensions})
            loss = math.inf if trial.failure else space.objective.loss(trial.figures[0])
            study.tell(study.ask(distributions), loss)

    seen, repeats = [trial.point for trial in trials], 0
    while repeats < _REPEATS:
        parameters = (at_random if repeats else study).ask(distributions).params
        point = {d.key: d.text(parameters[d.key]) for d in space.dimensions}
        repeats = repeats + 1 if point in seen else 0
        if not repeats:
            seen.append(point)
            yield point
