"""The checks before launch of whether an agent can honour a run's keys and serve its estimator."""

from collections.abc import Iterator

from acdq.agents.settings import NetworkSettings, applied
from acdq.config import Config
from acdq.envs.gym import Env
from acdq.errors import AcdqError
from acdq.estimators import released
from acdq.estimators.base import FEEDBACK, feedback_methods, overrides
from acdq.registry import is_built_in

# For each family, the feedback methods that have no meaning in it, and why.
_MEANINGLESS = {
    "bandit": {
        "after_update": "it makes no updates",
        "after_episode": "it has no episodes",
        "after_evaluation": "its one evaluation is its end",
    },
    "tabular": {"after_episode": "its trials advance together, and end their episodes apart"},
    "deep": {},
}
_NEED_A_BUILT_IN_AGENT = ("choose_k", "after_update")


def check_learning(config: Config, task: object) -> None:
    """Raise if the agent can't serve the estimator's feedback methods, or honour an `algo` key."""
    _check_feedback(config)
    algo = config.algo
    asks_more = (
        applied(algo, "n_step") > 1 or applied(algo, "reset_every") or wants_td_errors(config)
    )
    if applied(algo, "init_from") or (asks_more and not is_built_in(type(algo))):
        from acdq.training.agent_rehearsal import check_before_launch  # loads torch

        assert isinstance(task, Env)
        check_before_launch(config, task)


def wants_td_errors(config: Config) -> bool:
    """Return whether acdq gathers the agent's TD errors, for priorities or for the estimator."""
    listens = "after_update" in feedback_methods(config.estimator)
    wanted = listens or applied(config.algo, "priority_exponent") > 0
    return wanted and isinstance(config.algo, NetworkSettings)


def _check_feedback(config: Config) -> None:
    algo, estimator = f"algo={config.names['algo']}", f"estimator={config.names['estimator']}"
    from_scratch = config.family.has_networks and not isinstance(config.algo, NetworkSettings)
    for method in feedback_methods(config.estimator):
        if reason := _MEANINGLESS[config.family.name].get(method):
            raise AcdqError(
                f"{algo} can't call the {method} of {estimator}, since {reason}. Use a deep "
                "agent, or an estimator without that method."
            )
        if from_scratch and method in _NEED_A_BUILT_IN_AGENT:
            if not released.is_called_in_module_of(type(config.algo), method):
                raise AcdqError(
                    f"acdq can't see the updates of {algo}, so it can't call the {method} of "
                    f"{estimator}. Call it in your `update`, or subclass a built-in agent."
                )
        elif method == "choose_k" and not config.estimator.takes_k:
            raise AcdqError(
                f"{estimator} has choose_k, but takes no k to start from. Give its class "
                "`takes_k: ClassVar[bool] = True`."
            )


def notes_on_learning(config: Config) -> Iterator[str]:
    """Yield a note on each effect of the estimator's feedback that the user may not expect."""
    estimator = f"estimator={config.names['estimator']}"
    methods = feedback_methods(config.estimator)
    if "after_evaluation" in methods:
        yield (
            f"{estimator} listens to evaluations, so the eval.* keys change what is learned. "
            "Compare only runs that agree on them."
        )
    has_trials = "trials" in config.family.deciding_keys
    if has_trials and {"after_update", "after_evaluation"} & {*methods}:
        yield (
            f"{estimator} hears of all trials at once. Unless it keeps a state for each, they are "
            "not independent, and their standard errors are too small: use seeds as well."
        )
    for method in FEEDBACK:
        reason = released.why_a_helper(config.estimator, method, FEEDBACK)
        if reason and overrides(config.estimator, method):
            yield f"acdq does not call the {method} of {estimator}, since {reason}."
