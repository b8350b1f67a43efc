"""Naming methods, with the shortest labels that tell them apart."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any

from acdq.report.text import compact, printable, show
from acdq.runs.folder import Data

# Each algorithm's published name and the estimator that it implies, in the order of legends.
ALGOS = {
    "ac_td3": ("AC-TD3", "action_candidate"),
    "td3": ("TD3", "clipped_double"),
    "sac": ("SAC", "clipped_double"),
    "ddpg": ("DDPG", "single"),
    "redq": ("REDQ", "random_subset"),
    "droq": ("DroQ", "clipped_double"),
    "tqc": ("TQC", "truncated_quantiles"),
    "sd3": ("SD3", "softmax_double"),
    "darc": ("DARC", "double_actors"),
    "crossq": ("CrossQ", "clipped_double"),
    "ac_cddqn": ("AC-CDDQN", "action_candidate"),
    "cddqn": ("CDDQN", "clipped_double"),
    "ddqn": ("DDQN", "double"),
    "dqn": ("DQN", "single"),
    "averaged_dqn": ("Averaged-DQN", "averaged"),
    "maxmin_dqn": ("Maxmin DQN", "maxmin"),
    "ac_cdq": ("AC-CDQ", "action_candidate"),
    "clipped_double_q": ("Clipped Double Q", "clipped_double"),
    "double_q": ("Double Q", "double"),
    "q": ("Q-learning", "single"),
}
_BUILT_IN_AGENTS = ("tabular", "deep_q", "actor_critic", "sac", "darc", "crossq")
_BANDIT_ESTIMATORS = {
    "action_candidate": "AC-CDE",
    "clipped_double": "Clipped double",
    "double": "Double",
    "single": "Single",
    "action_intersection": "Action intersection",
    "ensemble_double": "Ensemble double",
    "order_statistic": "Order statistic",
}
_NAMED_WITH_K = ("action_candidate", "action_intersection")
# In letters. Longer values are cut short, and longer floats are rounded.
_LONGEST_VALUE = 40
_LONGEST_FLOAT = 12


def with_own_name(settings: Data) -> Data:
    """Return the settings, with `algo.name` set to a user's agent if it was still a built-in's."""
    agent = settings.get("algo.agent")
    is_borrowed = settings["algo.name"] in ALGOS and agent and agent not in _BUILT_IN_AGENTS
    return settings | {"algo.name": agent} if is_borrowed else settings


def method_names(
    methods: Sequence[Data], unnamed: Sequence[Collection[str]]
) -> list[tuple[str, dict[str, str], str]]:
    """Return each method's label in three forms: its start, its pairs by key, and the whole text.

    An example is "AC-TD3", {"k": "K=32"} and "AC-TD3 K=32". An algorithm's keys are named only
    where they vary within it, but the K of an estimator in `_NAMED_WITH_K` always is. `unnamed`
    has the keys to leave out of each label.
    """

    def peers(method: Data, key: str) -> Hashable:
        if key == "k" or key.startswith("estimator."):
            return method["algo.name"], method["estimator.name"]
        return method["algo.name"] if key.startswith("algo.") else None

    def head(method: Data) -> str:
        algo, estimator = str(method["algo.name"]), str(method["estimator.name"])
        if algo == "bandit":
            return _BANDIT_ESTIMATORS.get(estimator, estimator)
        if algo in ALGOS:
            name, implied = ALGOS[algo]
            return name if estimator == implied else f"{name} ({estimator})"
        used = {other["estimator.name"] for other in methods if other["algo.name"] == algo}
        return algo if len(used) == 1 else f"{algo} ({estimator})"

    heads = [printable(head(method)) for method in methods]
    told = _telling_pairs(methods, peers, unnamed)
    for index, method in enumerate(methods):
        has_k = method["estimator.name"] in _NAMED_WITH_K and "k" in method
        if has_k and method["algo.name"] != "bandit" and "k" not in unnamed[index]:
            told[index] = {"k": pair("k", method)} | told[index]
    whole = [" ".join([head, *pairs.values()]) for head, pairs in zip(heads, told, strict=True)]
    return list(zip(heads, told, unique(whole, methods, " #"), strict=True))


def tell_apart(
    items: Sequence[Data], heads: Sequence[str], peers: Callable[[Data, str], Hashable]
) -> list[str]:
    """Return a distinct label for each item: its head, and the keys that vary among its peers.

    For a given key, two items are peers if `peers(item, key)` is the same for both.
    """
    told = zip(heads, _telling_pairs(items, peers, [()] * len(items)), strict=True)
    return unique([" ".join([printable(h), *pairs.values()]) for h, pairs in told], items, " #")


def _telling_pairs(
    items: Sequence[Data],
    peers: Callable[[Data, str], Hashable],
    unnamed: Sequence[Collection[str]],
) -> list[dict[str, str]]:
    """Return, for each item, a `key=value` text for each key that varies among its peers."""
    keys = {key for item in items for key in item} - {"estimator.name"}
    nameable = [
        (item, keys.difference(hidden)) for item, hidden in zip(items, unnamed, strict=True)
    ]
    values = defaultdict(set)
    for item, own in nameable:
        for key in own:
            values[key, peers(item, key)].add(repr(item.get(key, ...)))
    return [
        {
            key: pair(key, item)
            for key in sorted(own & item.keys(), key=key_order)
            if len(values[key, peers(item, key)]) > 1
        }
        for item, own in nameable
    ]


def key_order(key: str) -> tuple[int, str]:
    """Return a sort key that puts K first, then the estimator's keys, then the algorithm's."""
    sections = ["k", "estimator", "algo", key.split(".")[0]]
    return sections.index(sections[-1]), key


def unique(names: Sequence[str], items: Sequence[Data], separator: str) -> list[str]:
    """Return the names, with a hash of the matching item appended to each that is repeated."""
    uses = Counter(names)
    return [
        name + separator + hashlib.sha256(show(item).encode()).hexdigest()[:6]
        if uses[name] > 1
        else name
        for name, item in zip(names, items, strict=True)
    ]


def method_order(method: Data) -> tuple[Any, ...]:
    """Return a method's sort key in legends: its algorithm, estimator, other keys and K."""
    algo, estimator = method["algo.name"], method["estimator.name"]
    return (
        [*ALGOS, algo].index(algo),
        algo,
        [*_BANDIT_ESTIMATORS, estimator].index(estimator),
        settings_order({key: value for key, value in method.items() if key != "k"}),
        value_order(method.get("k")),
    )


def settings_order(settings: Data) -> list[Any]:
    """Return a sort key for config values, in which keys such as algo.name count first."""
    keys = sorted(settings, key=lambda key: (not key.endswith(".name"), key))
    return [(key, value_order(settings[key])) for key in keys]


def value_order(value: Any) -> tuple[int, list[float], str]:
    """Return a sort key that puts a missing value (`...`) first, then numbers, then words."""
    if value is ...:
        return 0, [], ""
    numbers = value if isinstance(value, list) else [value]
    if all(isinstance(number, int | float) for number in numbers):
        return 1, numbers, ""
    return 2, [], show(value)


def distinct(values: Iterable[Any]) -> list[Any]:
    """Return the values in rising order, without duplicates."""
    return sorted({repr(value): value for value in values}.values(), key=value_order)


def has_one_unit(key: str, values: Iterable[Any]) -> bool:
    """Return False if the key is K and mixes shares of the actions (below 1) with counts."""
    return key != "k" or len({k < 1 for k in values if isinstance(k, int | float)}) < 2


def pair(key: str, item: Data) -> str:
    """Return the part of a label that gives one key's value, such as "lr=0.001"."""
    return f"{short_key(key, item)}={value_text(item.get(key, ...))}"


def short_key(key: str, item: Data) -> str:
    """Return the last part of a dotted key, unless that alone would be ambiguous."""
    if key == "k":
        return "K"
    last = key.rpartition(".")[2]
    alike = any(other != key and other.rpartition(".")[2] == last for other in item)
    return printable(key if alike or key.startswith("eval.") else last)


def value_text(value: Any) -> str:
    """Return a value as a label shows it. `...` stands for a key that a run doesn't state."""
    if value is ...:
        return "default"
    if type(value) is float and len(repr(value)) > _LONGEST_FLOAT:  # as a search samples them
        return f"{value:.5g}"
    text = compact(value) if type(value) is int and value >= 10_000 else printable(show(value))
    return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 1] + "…"
