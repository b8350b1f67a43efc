"""All that a search may try, checked before any work, and the runs of each point in it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice, product

from acdq.compose.overrides import GROUPS, Axis
from acdq.compose.presets import Composer, preset_overrides
from acdq.errors import AcdqError
from acdq.schema import parse
from acdq.sweep.checks import check
from acdq.sweep.expand import RunSpec, Sweep, expand_axes
from acdq.sweep.settings import Launch
from acdq.tune.dimensions import Choice, Dimension, NumericRange, read
from acdq.tune.settings import Objective, Tune

Point = Mapping[str, str]  # for each searched key, its value as an override would give it

_MOST_CONTEXTS = 20
# What must be the same for two scores to be compared.
_COMMON = ("env.name", "env.id", "steps", "trials", "eval.every", "eval.episodes")


class Space:
    def __init__(self, config_name: str, overrides: Sequence[str]) -> None:
        self._composer = Composer(config_name)
        typed = {item.key: item for item in map(read, overrides)}
        if not isinstance(typed.get("experiment"), Axis | None):
            raise AcdqError("experiment can't be searched. Give it one value.")
        preset = preset_overrides(
            self._composer, {k: a for k, a in typed.items() if isinstance(a, Axis)}
        )
        self.preset = {item.key: item for item in map(read, preset)}
        items = (self.preset | typed).values()
        self.fixed = [item for item in items if isinstance(item, Axis)]
        self.dimensions = [item for item in items if not isinstance(item, Axis)]
        if not self.dimensions:
            raise AcdqError(
                "there is nothing to search. Give a key choices or an interval, as in k=1,32,128 "
                "or 'algo.lr=tag(log,interval(1e-4,1e-2))'."
            )
        self.middle = {dimension.key: dimension.examples[0] for dimension in self.dimensions}
        self._groups = [d for d in self.dimensions if d.key in GROUPS and isinstance(d, Choice)]
        # With every group at once, this refuses a key that no run has.
        self.example = self._expand(self.middle, [Axis("", g.key, g.texts) for g in self._groups])
        self.launch = Launch.of(self.example)
        self.seeds = sorted({run.config.seed for run in self.example.runs.values()})
        samples = self._checked_samples()
        self.sample_point, self.samples = samples[0][0], [run for _, run in samples]
        first = self.samples[0]
        self.tune = parse(Tune, first.data.get("tune") or {}, "tune")
        self.keeps_state = first.config.checkpoint.keep_state
        self.objective = Objective.of(self.tune, first.config.algo.family)
        deep = [run.config.algo for run in self.samples if run.config.algo.family == "deep"]
        warmup = max((getattr(algo, "warmup", 0) for algo in deep), default=0)
        self.lengths = self.tune.lengths(first.config, warmup)

    def axes(self, point: Point) -> list[Axis]:
        return [*self.fixed, *(Axis(d.prefix, d.key, [point[d.key]]) for d in self.dimensions)]

    def _expand(self, point: Point, groups: Sequence[Axis] | None = None) -> Sweep:
        axes = [*self.axes(point), *(groups or ())]
        try:
            return expand_axes(self._composer, axes, multirun=True, lenient=groups is None)
        except AcdqError as error:
            for d in self.dimensions:
                fractional = isinstance(d, NumericRange) and not d.whole
                if fractional and str(error).startswith(f"{d.key}=") and "integer" in str(error):
                    raise AcdqError(
                        f"{d.key} takes whole numbers. Write its interval as int(interval(…))."
                    ) from None
            raise

    def sweep(self, point: Point) -> tuple[Sweep, float]:
        """Its runs at full length, one a seed, and the memory of one. They have been checked."""
        sweep = self._expand(point)
        return sweep, check(sweep.runs.values(), self.launch)

    def at_rung(self, run: RunSpec, rung: int) -> RunSpec:
        """The beginning of a full-length run: whatever refers to `steps` keeps its full value."""
        if rung == len(self.lengths) - 1:
            return run
        steps, checkpoint = self.lengths[rung], replace(run.config.checkpoint, keep_state=True)
        data = {"steps": steps, "checkpoint": run.data["checkpoint"] | {"keep_state": True}}
        return RunSpec(replace(run.config, steps=steps, checkpoint=checkpoint), run.data | data)

    def _checked_samples(self) -> list[tuple[Point, RunSpec]]:
        """Each choice and each end must work, and make a difference, with some of the groups."""
        tried: dict[tuple[tuple[str, str], ...], RunSpec | AcdqError] = {}

        def attempt(point: Point) -> RunSpec | AcdqError:
            if (items := tuple(point.items())) not in tried:
                try:
                    tried[items] = next(iter(self.sweep(point)[0].runs.values()))
                except AcdqError as error:
                    tried[items] = error
            return tried[items]

        keys, options = [g.key for g in self._groups], [g.texts for g in self._groups]
        contexts = [
            self.middle | dict(zip(keys, texts, strict=True))
            for texts in islice(product(*options), _MOST_CONTEXTS)
        ]
        for dimension in self.dimensions:
            worked, matters = set[int](), False
            for context in contexts:
                results = [attempt(context | {dimension.key: t}) for t in dimension.examples]
                runs = {i: run for i, run in enumerate(results) if isinstance(run, RunSpec)}
                _refuse_incomparable(dimension, list(runs.values()))
                worked |= runs.keys()
                matters |= len({run.config.outcome for run in runs.values()}) > 1
                if matters and len(worked) == len(results):
                    break
            for i, result in enumerate(results):
                if i not in worked and isinstance(result, AcdqError):
                    raise result
            if not matters:
                raise AcdqError(f"{dimension.key} has no effect on these runs. Don't search it.")
        return [(dict(items), run) for items, run in tried.items() if isinstance(run, RunSpec)]


def _refuse_incomparable(dimension: Dimension, runs: Sequence[RunSpec]) -> None:
    for key in _COMMON:
        if len({run.config.settings.get(key) for run in runs}) > 1:
            key = key.removesuffix(".name")
            through = f", which depends on {dimension.key}," * (key != dimension.key)
            raise AcdqError(
                f"{key}{through} can't be searched, as the scores could not be compared. "
                "Give it one value."
            )
