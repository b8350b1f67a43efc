"""Which logged metrics each figure over training shows, and what they are called there."""

from dataclasses import dataclass

from acdq.report.load import labels
from acdq.report.load.scores import Smoothing
from acdq.report.load.study import Task
from acdq.report.render import palette
from acdq.report.render.figures import DASHED, Look
from acdq.report.text import slug

# What an axis calls each metric. Any other goes by its own name.
AXES = {
    "eval/return": "Evaluation return",
    "eval/reward": "Mean reward per step",
    "eval/success": "Success rate",
    "train/return": "Training return",
    "eval/visited_bias": "Bias over visited states",
    "eval/visited_bias_normalised": "Normalised bias",
    "eval/value_estimate": "Value of the start state",
    "eval/bias": "Bias at the start state",
    "eval/target_lift": "Target lift",
    "eval/candidate_lift": "Candidate lift",
    "eval/clip_rate": "Clip rate",
    "eval/critic_gap": "Gap between critics",
    "eval/dormant_units": "Share of dormant units",
    "eval/weight_norm": "Norm of the weights",
}
SIGNED = ("bias", "bias_normalised", "lift")  # a metric whose name ends so gets a line at zero

Layout = tuple[list[str], str]  # the metric in each panel of a figure, and the start of its caption

_DEEP: dict[str, Layout] = {
    "return": (["eval/return"], "Return of the policy without exploration."),
    "success": (["eval/success"], "The share of episodes that succeed."),
    "training-return": (["train/return"], "Return of the training episodes."),
    "visited-bias": (
        ["eval/visited_bias"],
        "The agent's estimate minus the discounted return that it then earns, averaged over the "
        "states that it visits. Above zero it overestimates.",
    ),
    "value": (
        ["eval/value_estimate"],
        "The agent's estimate (solid) and the discounted return that it then earns (dashed).",
    ),
    "bias": (
        ["eval/bias"],
        "Estimate minus discounted return, at the start state. Above zero the agent overestimates.",
    ),
    "lift": (
        ["eval/target_lift", "eval/candidate_lift", "eval/clip_rate"],
        "How far the estimator's target lies above the clipped double one on the same networks, "
        "the part of it that is due to K, and the share of states at which the clip binds.",
    ),
    "normalised-bias": (
        ["eval/visited_bias_normalised", "eval/visited_bias_std"],
        "The bias over visited states as a share of the true value, and its spread over states.",
    ),
    "diagnostics": (
        ["eval/critic_gap", "eval/dormant_units", "eval/weight_norm"],
        "The state of the value networks at each evaluation.",
    ),
    "losses": (["train/critic_loss", "train/actor_loss", "train/loss"], "The losses of training."),
    "episodes": (["eval/length", "eval/truncated", "eval/return_std"], "Evaluation episodes."),
    "training-episodes": (["train/episodes", "train/truncated"], "Training episodes."),
}
_TABULAR: Layout = (
    ["eval/reward", "eval/value_estimate"],
    "Mean reward per step, and the largest action value at the start state against the optimal "
    "value V*.",
)


@dataclass(frozen=True)
class FamilyCurves:
    """How the curves of one family of agents are drawn."""

    layouts: dict[str, Layout]  # by the start of their file names
    for_all_tasks: dict[str, Layout]  # those of the figures with a panel for each task
    truth: str  # what the legend calls eval/value_true, which is drawn beside the estimate
    truth_look: Look
    auto_smoothing: Smoothing  # what `smoothing: auto` means
    stacks_panels: bool  # whether a figure's panels lie above one another, if few lines are drawn


FAMILIES = {
    "deep": FamilyCurves(
        layouts=_DEEP,
        for_all_tasks={name: _DEEP[name] for name in ("return", "visited-bias")},
        truth="true",
        truth_look={"linestyle": (0, (3, 1.5)), "linewidth": 0.9, "markerfacecolor": "white"},
        auto_smoothing="auto",
        stacks_panels=False,
    ),
    "tabular": FamilyCurves(
        layouts={"": _TABULAR},
        for_all_tasks={"return": (["eval/reward"], "Mean reward per step.")},
        truth="V*",
        truth_look=DASHED | {"color": palette.INK, "marker": ""},
        auto_smoothing=1,  # a mean of many trials is smooth already
        stacks_panels=True,
    ),
}


def layouts_of(task: Task) -> dict[str, Layout]:
    """Return a task's figure layouts by name: its family's, and one per other logged metric."""
    layouts = dict(FAMILIES[task.family].layouts)
    logged = {metric for s in task.settings for each in s.outcomes for metric in each.curves}
    drawn = {metric for metrics, _ in layouts.values() for metric in metrics}
    others = sorted(logged - drawn - {"eval/value_true"} - {f"{metric}_se" for metric in logged})
    names = labels.unique([slug(metric) for metric in others], [{m: 0} for m in others], "-")
    for name, metric in zip(names, others, strict=True):
        source = "the estimator logs" if metric.startswith("estimator/") else "the runs log"
        layouts[name if "/" in metric else f"logged-{name}"] = [metric], f"A figure that {source}."
    return layouts
