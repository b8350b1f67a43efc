"""The search space: its keys and ranges, checked before any run, and the runs of each point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Any

from acdq.compose.overrides import GROUPS, Axis
from acdq.compose.presets import Composed, Composer, preset_overrides
from acdq.config import Config
from acdq.errors import AcdqError
from acdq.schema import flat, parse
from acdq.sweep.checks import check
from acdq.sweep.expand import RunSpec, Sweep, expand_axes
from acdq.sweep.settings import Launch
from acdq.tune.dimensions import Choice, Dimension, Interval, read
from acdq.tune.settings import Objective, Tune

# Each searched key's value, as override text. A key that is left out keeps its default.
Point = Mapping[str, str]

_MOST_GROUP_COMBINATIONS = 20  # with which each dimension is checked


@dataclass(frozen=True)
class PointRuns:
    """The full-length runs of one point, one for each seed. They have passed a launch's checks."""

    runs: list[RunSpec]
    memory: float  # the bytes that one run needs

    @property
    def config(self) -> Config:
        """The config of the first seed."""
        return self.runs[0].config


class Space:
    """The overrides of a search: those that are `fixed`, and the `dimensions` that it varies.

    The constructor raises an `AcdqError` for a search that can't run or can't be scored.
    """

    def __init__(self, config_name: str, overrides: Sequence[str]) -> None:
        typed = _by_key(overrides)
        if not isinstance(typed.get("experiment"), Axis | None):
            raise AcdqError("experiment can't be searched. Give it one value.")
        self._composer = _ComposerWithoutSweep(config_name)
        typed_axes = {key: item for key, item in typed.items() if isinstance(item, Axis)}
        preset = preset_overrides(Composer(config_name), typed_axes)
        self.preset = _by_key(preset)
        items = (self.preset | typed).values()
        self.fixed = [item for item in items if isinstance(item, Axis)]
        self.dimensions = [item for item in items if not isinstance(item, Axis)]
        if not self.dimensions:
            raise AcdqError(
                "there is nothing to search. Give a key choices or an interval, as in k=1,32,128 "
                "or 'algo.lr=tag(log,interval(1e-4,1e-2))'."
            )
        self._middle = {dimension.key: dimension.examples[0] for dimension in self.dimensions}
        self._groups = [d for d in self.dimensions if d.key in GROUPS and isinstance(d, Choice)]
        self._runs: dict[tuple[tuple[str, str], ...], PointRuns] = {}

        # With all the options of every searched group at once, this refuses a key that none has.
        self.example = self._expand(self._middle, [Axis("", g.key, g.texts) for g in self._groups])
        self.launch = Launch.of(self.example)
        self.seeds = sorted({run.config.seed for run in self.example.runs.values()})
        first = next(iter(self.example.runs.values()))
        self.tune = parse(Tune, first.data.get("tune") or {}, "tune")
        self.objective = Objective.of(self.tune, first.config.algo.family)
        self.keeps_state = first.config.checkpoint.keep_state
        self.accepts_changes = first.config.accept_changes

        for dimension in self.dimensions:
            self._check(dimension)
        self.samples = list(self._runs.values())  # the points that the checks have tried
        warmup = max(each.config.warmup for each in self.samples)
        self.lengths = self.tune.lengths(self.samples[0].config, warmup)

    def axes(self, point: Point) -> list[Axis]:
        """Return all the overrides that make a point's runs."""
        given = [d for d in self.dimensions if d.key in point]
        return [*self.fixed, *(Axis(d.prefix, d.key, [point[d.key]]) for d in given)]

    def runs(self, point: Point) -> PointRuns:
        """Return a point's runs, or raise an `AcdqError` if a launch would refuse them."""
        key = tuple(point.items())
        if key not in self._runs:
            runs = list(self._expand(point).runs.values())
            self._runs[key] = PointRuns(runs, check(runs, self.launch))
        return self._runs[key]

    def defaults(self) -> tuple[Point, bool] | None:
        """Return the point of the defaults, and whether it lies inside the space.

        The defaults are what the command would run without its searched keys. Where `algo` is
        searched, they are the first algorithm's. Return None if they can't be run or compared.
        """
        bare = {group.key: group.texts[0] for group in self._groups if group.key == "algo"}
        try:
            default = self.runs(bare).runs[0]
        except AcdqError:
            return None
        if self._conditions(default.config) != self._conditions(self.samples[0].config):
            return None
        values = flat(default.data) | default.config.names
        # A key that the defaults ignore may have any value, so compare settings and not points.
        point = {d.key: d.text_of(values.get(d.key)) or d.examples[0] for d in self.dimensions}
        try:
            inside = self.runs(point | bare).config.outcome == default.config.outcome
        except AcdqError:
            inside = False
        return (point | bare, True) if inside else (bare, False)

    def _expand(self, point: Point, groups: Sequence[Axis] | None = None) -> Sweep:
        """Return a point's sweep over the seeds, and over the options of any config `groups`."""
        axes = [*self.axes(point), *(groups or ())]
        try:
            return expand_axes(self._composer, axes, multirun=True, lenient=groups is None)
        except AcdqError as error:
            for d in self.dimensions:
                fractional = isinstance(d, Interval) and not d.whole
                if fractional and str(error).startswith(f"{d.key}=") and "integer" in str(error):
                    raise AcdqError(
                        f"{d.key} takes whole numbers. Write its interval as int(interval(…))."
                    ) from None
            raise

    def _check(self, dimension: Dimension) -> None:
        """Refuse a dimension unless all its example values can run and some give different runs.

        Where a group such as `algo` is searched too, this need only hold for some of its options.
        """
        keys = [group.key for group in self._groups]
        combinations = product(*(group.texts for group in self._groups))
        errors: dict[str, AcdqError] = {}
        worked: set[str] = set()
        has_effect = False
        for options in islice(combinations, _MOST_GROUP_COMBINATIONS):
            context = self._middle | dict(zip(keys, options, strict=True))
            configs = []
            for text in dimension.examples:
                try:
                    configs.append(self.runs(context | {dimension.key: text}).config)
                    worked.add(text)
                except AcdqError as error:
                    errors[text] = error
            self._refuse_incomparable(dimension, configs)
            has_effect |= len({config.outcome for config in configs}) > 1
            if has_effect and worked == set(dimension.examples):
                return
        for text in dimension.examples:
            if text not in worked:
                raise errors[text]
        raise AcdqError(f"{dimension.key} has no effect on these runs. Don't search it.")

    def _conditions(self, config: Config) -> dict[str, Any]:
        """Return the settings that two runs must share for their scores to be comparable."""
        fixed = {"env", "eval", "steps", "trials"}
        return {
            key: value
            for key, value in flat(config.settings).items()
            if key.partition(".")[0] in fixed
            or (key == "algo.gamma" and self.objective.is_discounted)
        }

    def _refuse_incomparable(self, dimension: Dimension, configs: Sequence[Config]) -> None:
        """Refuse a dimension that changes the task, the length or the evaluation of its runs."""
        conditions = list(map(self._conditions, configs))
        for other in conditions[1:]:
            first = conditions[0]
            if differing := [key for key in first | other if first.get(key) != other.get(key)]:
                key = differing[0].removesuffix(".name")
                if key != dimension.key:
                    key += f", which depends on {dimension.key},"
                raise AcdqError(
                    f"{key} can't be searched, as the scores ({self.objective.metric}) could not "
                    "be compared. Give it one value, and search once for each."
                )


def _by_key(overrides: Sequence[str]) -> dict[str, Dimension | Axis]:
    """Parse the overrides, and return the last one of each key.

    A mapping that adds to a config group or to an earlier override is kept too, under its text.
    """
    items: dict[str, Dimension | Axis] = {}
    for text in overrides:
        item = read(text)
        name = item.key
        is_mapping = any(value.startswith("{") for value in getattr(item, "texts", ()))
        if is_mapping and (name in GROUPS or name in items):
            if not isinstance(item, Axis):
                raise AcdqError(f"{text}: search these keys one by one, as in {name}.KEY=A,B.")
            name = text
        if isinstance(items.get(name), Axis):
            del items[name]  # so that the fixed overrides apply in the order of a launch
        items[name] = item
    return items


class _ComposerWithoutSweep(Composer):
    """Composes configs without the experiment's sweep, so a point may omit a key swept there."""

    def __call__(self, axes: Sequence[Axis], values: Sequence[str]) -> Composed:
        config, files = super().__call__(axes, values)
        if config.hydra.sweeper.get("params"):
            config.hydra.sweeper.params = None
        return config, files


def shortened(run: RunSpec, steps: int) -> RunSpec:
    """Return the run cut to `steps` steps, and set to keep its state so that it can grow.

    A setting that refers to `steps` keeps its full-length value.
    """
    if steps == run.config.length:
        return run
    checkpoint = replace(run.config.checkpoint, keep_state=True)
    data = {"steps": steps, "checkpoint": run.data["checkpoint"] | {"keep_state": True}}
    return RunSpec(replace(run.config, steps=steps, checkpoint=checkpoint), run.data | data)
