"""Timing a sweep's settings on this machine, in workers like those that would run them."""

import math
import os
import signal
import time
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import cycle, islice
from multiprocessing.connection import Connection
from multiprocessing.context import ForkServerContext

from acdq.cluster import machine
from acdq.cluster.local import forking
from acdq.compose.variables import variables_in
from acdq.config import Config
from acdq.errors import FAILURES, AcdqError, describe
from acdq.runs.folder import Data
from acdq.runs.variables import extra_variables
from acdq.sweep.cost.work import Timing
from acdq.sweep.expand import RunSpec

# After this many seconds, only the kinds that cover a further algo or task are still timed.
_TIME_LIMIT = 15.0
_TIME_LIMIT_FOR_A_SAMPLE = 4.0  # with more than `_FEW_KINDS`, not all could be timed anyway
_FEW_KINDS = 40
_SHORT_SECONDS = 0.4  # of learning steps that are timed for each of many settings
_LONG_SECONDS = 1.5  # and for each of few
_COMPILING = 4.0  # a start-up this long may have filled numba's cache, so it is timed again
_MOST_KINDS = 500  # that are considered for timing
_ALGO_AND_TASK = ("algo.name", "env.name", "env.id")
_LENGTHS = ("steps", "algo.warmup", "algo.replay_size", "algo.epsilon_steps", "eval.every")

Kind = frozenset[tuple[str, str]]  # the keys and values that runs of equal speed share


def kind_of(config: Config) -> Kind:
    """Return the settings that affect a run's speed. Most floats count only as zero or nonzero."""
    settings = config.settings | {"threads": config.threads, "kernels": config.kernels}
    return frozenset(
        (key, repr(value != 0 if _is_a_rate(key, value) else value))
        for key, value in settings.items()
        if key not in _LENGTHS
    )


def _is_a_rate(key: str, value: object) -> bool:
    own = key.startswith(("algo.", "estimator.")) and key != "algo.gamma"  # γ sets the horizon
    return own and isinstance(value, float)


def _distance(kind: Kind, other: Kind) -> float:
    """Return a distance between two kinds. Algo and task weigh most, integers by log ratio."""
    ours, theirs = dict(kind - other), dict(other - kind)
    distance = 0.0
    for key in ours | theirs:
        one, two = ours.get(key, ""), theirs.get(key, "")
        if one.isdecimal() and two.isdecimal():
            distance += abs(math.log((int(one) + 1) / (int(two) + 1)))
        else:
            distance += 20 if key.endswith((".name", ".id")) else 1
    return distance


@dataclass
class Survey:
    """The timings of the kinds of run that were tried."""

    timings: dict[Kind, Timing]
    imports: float = 0.0  # the seconds that importing the libraries took

    def nearest(self, kind: Kind) -> Timing:
        """Return the timing of this kind of run, or of the most similar one that was timed."""
        return self.timings[min(self.timings, key=lambda other: _distance(kind, other))]


def survey(runs: dict[Kind, RunSpec], workers: int, kernels: bool) -> Survey:
    """Time a kind of run for each algo and task, and as many other kinds as a few seconds allow."""
    essential, others = _most_varied(list(runs))
    # Runs slow each other, most of all on hyperthreads, so no worker is left idle.
    order = list(islice(cycle(essential + others), max(len(essential + others), workers)))
    seconds = _LONG_SECONDS if len(runs) <= 3 * workers else _SHORT_SECONDS
    time_limit = _TIME_LIMIT if len(runs) <= _FEW_KINDS else _TIME_LIMIT_FOR_A_SAMPLE

    def time_if_due(kind: Kind) -> Timing | None:
        if kind not in essential and time.monotonic() > deadline:
            return None
        timing = _time_in_a_worker(context, runs[kind], seconds)
        if kernels and timing.startup > _COMPILING:
            return _time_in_a_worker(context, runs[kind], seconds)
        return timing

    samples = defaultdict(list)
    with forking(kernels) as context, ThreadPoolExecutor(workers) as threads:
        imports = _start_server(context)
        deadline = time.monotonic() + time_limit
        for kind, timing in zip(order, threads.map(time_if_due, order), strict=True):
            if timing:
                samples[kind].append(timing)
    return Survey({kind: _typical(timings) for kind, timings in samples.items()}, imports)


def _most_varied(kinds: list[Kind]) -> tuple[list[Kind], list[Kind]]:
    """Return the kinds that must be timed to cover every algo and task, and some further ones.

    Each further kind is the one that differs most from all before it.
    """
    essential = []
    covered: set[tuple[str, str]] = set()
    for kind in kinds:
        if names := {item for item in kind if item[0] in _ALGO_AND_TASK} - covered:
            essential.append(kind)
            covered |= names
    considered = [k for k in kinds[:: math.ceil(len(kinds) / _MOST_KINDS)] if k not in essential]
    gaps = {kind: min(_distance(kind, other) for other in essential) for kind in considered}
    others: list[Kind] = []
    while gaps and len(others) < _FEW_KINDS:
        others.append(farthest := max(gaps, key=gaps.__getitem__))
        del gaps[farthest]
        gaps = {kind: min(gap, _distance(kind, farthest)) for kind, gap in gaps.items()}
    return essential, others


def _typical(timings: Sequence[Timing]) -> Timing:
    """Return the timing with the median learning step, given the shortest start-up of them all."""
    middle = sorted(timings, key=lambda timing: timing.learning)[len(timings) // 2]
    return replace(middle, startup=min(timing.startup for timing in timings))


def _start_server(context: ForkServerContext) -> float:
    """Start the fork server, and return the seconds that its imports took."""
    started = time.monotonic()
    process = context.Process()
    process.start()
    process.join()
    return time.monotonic() - started


def _time_in_a_worker(context: ForkServerContext, run: RunSpec, seconds: float) -> Timing:
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_time, args=(run.data, seconds, time.time(), theirs))
    process.start()
    theirs.close()
    try:
        answer = ours.recv()
    except EOFError:
        answer = "its process died"
    process.join()
    if isinstance(answer, str):
        raise AcdqError(f"{run.config.label} failed in its first steps: {answer}")
    return answer


def _time(data: Data, seconds: float, asked_at: float, pipe: Connection) -> None:
    """Time one setting in a worker, and send back the timing or the error. Output is discarded."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    try:
        with extra_variables(variables_in(data)):
            from acdq.sweep.cost.timing import measure

            # A login node may lack the GPU that the jobs will have.
            config = Config.parse(data if machine.has_gpu() else data | {"device": "cpu"})
            waited = time.time() - asked_at
            timing = measure(config, seconds)
        pipe.send(replace(timing, startup=timing.startup + waited))
    except FAILURES as error:
        pipe.send(describe(error))
