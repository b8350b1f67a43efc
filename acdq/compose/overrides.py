"""Reading overrides: Hydra's grammar, seed ranges, and the spellings that people really type."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, islice
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from acdq.compose.sources import refuse_misnamed, user_options
from acdq.compose.yaml_text import MAX_DEPTH
from acdq.errors import AcdqError, unknown

MAX_RUNS = 100_000
MAX_LENGTH = 50_000  # characters in one override
GROUPS = ("experiment", "algo", "env", "estimator", "cluster")
FREE_FORM = ("env.kwargs.", "cluster.additional_parameters.")  # any key may be set under these


@dataclass(frozen=True)
class Axis:
    """One override, with every value that it sweeps over."""

    prefix: str  # Hydra's +, ++ or ~
    key: str
    texts: list[str]

    @cached_property
    def values(self) -> list[Any]:
        """The parsed values. Those of a group, or of one of Hydra's own keys, stay text."""
        if self.composed:
            return self.texts
        return [
            int(text) if text.isdecimal() else parse_override(f"_={text}").value()
            for text in self.texts
        ]

    def override(self, text: str) -> str:
        """Return the override, for Hydra to apply, that sets this key to one of its values."""
        if self.prefix == "~":
            return f"~{self.key}"
        prefix = self.prefix or ("++" if self.key.startswith(FREE_FORM) else "")
        return f"{prefix}{self.key}={text}"

    @property
    def composed(self) -> bool:
        """Whether Hydra must compose again for each value, as for a config group."""
        return self.key in GROUPS or re.match(r"hydra[./]", self.key) is not None


def too_many() -> AcdqError:
    return AcdqError(f"this sweep has more than {MAX_RUNS:,} runs, which is the limit. Split it.")


def other_sweeper(name: str) -> AcdqError:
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
    refuse_misnamed(group, given)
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


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def respell(text: str) -> str:
    """Return an override as Hydra wants it: `K=32` as `k=32`, `env=Ant` as `env=ant`."""
    parts = re.fullmatch(r"([+~]*)([\w./@-]+)=(.*)", text, re.DOTALL)
    if not parts:
        return text
    prefix, key, value = parts.groups()
    key = re.sub(r"^\w+", lambda top: top[0].lower(), key)  # deeper keys may be the user's own
    if key == "out" and value and value[0] not in "'\"":
        value = quoted(value)
    if key in GROUPS and prefix != "~":
        prefix = ""
        if re.fullmatch(r"[\w ,./:-]+", value):
            value = ",".join(_option(key, name.strip()) for name in value.split(","))
    return f"{prefix}{key}={value}"


def parse_override(text: str) -> Override:
    try:
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
        return parser.parse_overrides([text])[0]
    except HydraException as error:
        reason = str(error).partition("\n")[0]
        raise AcdqError(
            f"can't read '{text}' ({reason}). Write key=value, or key=a,b,c with no spaces; "
            """quote an unusual value, as key="'a value'"."""
        ) from None


def _seeds(choices: Iterable[str]) -> Iterator[str]:
    """Yield each seed, with ranges such as 0-9 written out."""
    for choice in choices:
        if span := re.fullmatch(r"(\d+) *- *(\d+)", choice.replace("\\ ", " ")):
            first, last = map(int, span.groups())
            if first > last:
                raise AcdqError(f"seed={choice} runs backwards. Use seed={last}-{first}.")
            yield from map(str, range(first, last + 1))
        else:
            yield choice


def _refuse_huge(text: str) -> None:
    """Refuse an override that would stall Hydra's parser or overflow its stack."""
    depth = max(accumulate((c in "[{(") - (c in "]})") for c in text), default=0)
    if len(text) > MAX_LENGTH or depth > MAX_DEPTH:
        raise AcdqError(
            f"{text[:30]}… is beyond the limits of an override: {MAX_LENGTH:,} characters, nested "
            f"{MAX_DEPTH} deep."
        )


def read_axis(text: str) -> Axis:
    """Parse one override, and list the values that it sweeps over."""
    _refuse_huge(text)
    override = parse_override(respell(text))
    prefix, key = re.findall(r"([+~]*)(.*)", override.get_key_element())[0]
    if override.is_interval_sweep():
        raise AcdqError(
            f"{text}: a sweep needs a list or a range(). To search an interval, use `acdq tune`."
        )
    choices: Iterable[str]
    if override.is_sweep_override():
        choices = override.sweep_string_iterator()
    else:
        choices = ["null" if override.is_delete() else override.get_value_element_as_str()]
    texts = list(islice(_seeds(choices) if key == "seed" else choices, MAX_RUNS + 1))
    if len(texts) > MAX_RUNS:
        raise too_many()
    if not texts:
        raise AcdqError(f"{text} has no values in it.")
    return Axis(prefix, key, texts)
