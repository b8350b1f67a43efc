"""Reading overrides: Hydra's grammar, seed ranges, and the spellings that people really type."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString, RangeSweep
from hydra.errors import HydraException

from acdq.compose.blowups import MAX_DEPTH, bracket_depth
from acdq.compose.sources import user_files, user_options
from acdq.errors import AcdqError, unknown

MAX_RUNS = 100_000
MAX_LENGTH = 50_000  # characters in one override
GROUPS = ("experiment", "algo", "env", "estimator", "cluster")
# Any key may be set under these.
FREE_FORM = ("env.kwargs.", "env.roles.", "cluster.additional_parameters.")


@dataclass(frozen=True)
class Axis:
    """One override, such as k=32,64. It is one axis of the sweep's grid of combinations."""

    prefix: str  # Hydra's +, ++ or ~
    key: str
    texts: list[str]  # each value, as Hydra would be given it

    @cached_property
    def values(self) -> list[Any]:
        """The parsed values. Those of a group, or of one of Hydra's own keys, stay text."""
        if self.composed:
            return self.texts
        parser = OverridesParser.create()
        return [
            int(text) if text.isdecimal() else parse_override(f"_={text}", parser).value()
            for text in self.texts
        ]

    def override(self, text: str) -> str:
        """Return the override, for Hydra to apply, that sets this key to one of its values."""
        if self.prefix == "~":
            return f"~{self.key}"
        prefix = self.prefix or ("++" if self.key.startswith(FREE_FORM) else "")
        return f"{prefix}{self.key}={text}"

    @cached_property
    def merges(self) -> bool:
        """Whether any of its values is a mapping, which is merged into the key's current value."""
        return any(text.startswith("{") for text in self.texts)

    @property
    def is_group(self) -> bool:
        """Whether it chooses a config file, as `algo=td3` does and `algo={lr:0.1}` doesn't."""
        return self.key in GROUPS and not self.merges

    @property
    def composed(self) -> bool:
        """Whether Hydra must compose again for each value, as for a config group."""
        return self.is_group or re.match(r"hydra[./]", self.key) is not None


def without_replaced(axes: Sequence[Axis]) -> Iterator[Axis]:
    """Yield the axes, with each one that a later axis overwrites cut down to its first value.

    That value stays since it may add the key. An overwritten choice of a config group is dropped.
    """
    last = {(a.key, a.is_group): place for place, a in enumerate(axes) if not a.merges}
    for place, axis in enumerate(axes):
        if place >= last.get((axis.key, axis.is_group), place):
            yield axis
        elif not axis.is_group:
            yield replace(axis, texts=axis.texts[:1])


def too_many() -> AcdqError:
    """Return the error for a sweep of more runs than the limit."""
    return AcdqError(f"this sweep has more than {MAX_RUNS:,} runs, which is the limit. Split it.")


def other_sweeper(name: str) -> AcdqError:
    """Return the error for a Hydra sweeper other than the basic one."""
    return AcdqError(
        f"the sweeper {name} is not supported: `acdq launch` runs every combination that you name. "
        "To search instead, use `acdq tune` with the same ranges and tune.trials=N."
    )


def _squash(name: str) -> str:
    """Return a name without its case and separators, so that AC-TD3 equals ac_td3."""
    return re.sub(r"[-_ ]", "", name).lower()


def _option(group: str, given: str) -> str:
    """Return the option of a config group that the user means, or raise with advice."""
    options = GlobalHydra.instance().config_loader().get_group_options(group)
    is_id = group == "env" and re.search(r"-v\d+$", given)
    if given in options or given == "null" or ("/" in given and not is_id):
        return given
    for option in [*user_options(group), *options]:
        if _squash(option) == _squash(given.removesuffix(".yaml")):
            return option
    for path in (path for path in user_files(group) if path.name.startswith(f"{given}.")):
        raise AcdqError(f"{path} must be named {given}.yaml for Hydra to find it.")
    error = unknown(group, given, options)
    if group != "env":
        raise error
    from acdq.envs.make import refuse_retired, registered_ids  # loads gymnasium

    if re.search(r"-v\d+$", given):
        refuse_retired(given)
        preset = _squash(given.rpartition("-")[0].rpartition("/")[2].rpartition(":")[2])
        named = "".join(f"env={name}, or " for name in options if _squash(name) == preset)
        raise AcdqError(f"env={given} is a Gymnasium id. Use {named}env=gym env.id={given}.")
    for name, task in registered_ids().items():
        if _squash(name) == _squash(given):
            raise AcdqError(f"there is no env={given}. For Gymnasium's, use env=gym env.id={task}.")
    raise AcdqError(f"{error} For any other Gymnasium task, use env=gym env.id=ID.")


def near_misses(choices: Iterable[tuple[str, Any]]) -> Iterator[str]:
    """Yield a note for each chosen built-in option whose name is nearly that of a user's file."""
    for group, chosen in choices:
        own = user_options(group)
        for option in own:
            if chosen not in own and _squash(option) == _squash(str(chosen)):
                yield f"{group}={chosen} is the built-in one. For your own, use {group}={option}."


def quoted(text: str) -> str:
    """Return a text in the quotes that let Hydra read it as one value."""
    return QuotedString(text, Quote.single).with_quotes()


def respell(text: str) -> str:
    """Return an override in Hydra's spelling: `K=32` as `k=32`, `env=Ant` as `env=ant`."""
    parts = re.fullmatch(r"([+~]*)([\w./@-]+)=(.*)", text, re.DOTALL)
    if not parts:
        return text
    prefix, key, value = parts.groups()
    key = re.sub(r"^\w+", lambda top: top[0].lower(), key)  # deeper keys may be the user's own
    if key == "out" and value and value[0] not in "'\"":
        value = quoted(value)
    if key in GROUPS and prefix != "~" and not value.startswith("{"):
        prefix = ""
        if re.fullmatch(r"[\w ,./:-]+", value):
            value = ",".join(_option(key, name.strip()) for name in value.split(","))
    return f"{prefix}{key}={value}"


def parse_override(text: str, parser: OverridesParser | None = None) -> Override:
    """Parse an override with Hydra's grammar. Refuse one that would stall the parser."""
    if len(text) > MAX_LENGTH or bracket_depth(text) > MAX_DEPTH:
        raise AcdqError(
            f"{text[:30]}… is beyond the limits of an override: {MAX_LENGTH:,} characters, nested "
            f"{MAX_DEPTH} deep."
        )
    try:
        parser = parser or OverridesParser.create(GlobalHydra.instance().config_loader())
        return parser.parse_overrides([text])[0]
    except (HydraException, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise AcdqError(
            f"can't read '{text}' ({reason}). Write key=value, or key=a,b,c with no spaces; "
            """quote an unusual value, as key="'a value'"."""
        ) from None


def _seeds(choices: Iterable[str]) -> Iterator[str]:
    """Yield each seed, with ranges such as 0-9 written out."""
    for choice in choices:
        if span := re.fullmatch(r"(\d{1,99}) *- *(\d{1,99})", choice.replace("\\ ", " ")):
            first, last = map(int, span.groups())
            if first > last:
                raise AcdqError(f"seed={choice} runs backwards. Use seed={last}-{first}.")
            yield from map(str, range(first, last + 1))
        else:
            yield choice


def _listed(choices: Iterable[Any]) -> list[Any]:
    """Return a sweep's values as a list. Too many are refused before they fill the memory."""
    values = list(islice(choices, MAX_RUNS + 1))
    if len(values) > MAX_RUNS:
        raise too_many()
    return values


def read_axis(text: str) -> Axis:
    """Parse one override, and list the values that it sweeps over."""
    override = parse_override(respell(text))
    prefix, key = re.findall(r"([+~]*)(.*)", override.get_key_element())[0]
    if override.is_interval_sweep():
        raise AcdqError(
            f"{text}: a sweep needs a list or a range(). To search an interval, use `acdq tune`."
        )
    if isinstance(sweep := override.value(), RangeSweep):
        try:
            _listed(sweep.range())  # Hydra writes all of it out if it is shuffled
        except (ValueError, ArithmeticError, HydraException):
            raise AcdqError(f"{text}: a range needs numbers, and a step other than 0.") from None
    choices: Iterable[str]
    if override.is_sweep_override():
        choices = override.sweep_string_iterator()
    else:
        choices = [override.get_value_element_as_str()]
    if not (texts := _listed(_seeds(choices) if key == "seed" else choices)):
        raise AcdqError(f"{text} has no values in it.")
    return Axis(prefix, key, texts)


def key_of(override: str) -> str:
    """Return the key that an override sets, such as `algo.lr` for `+algo.lr=1e-3`."""
    return override.lstrip("+~").partition("=")[0]
