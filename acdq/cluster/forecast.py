"""The time that a sweep has left, from the speed of its runs so far."""

import heapq
import math
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Sequence
from statistics import fmean, median

from acdq.agents.families import FAMILIES
from acdq.cluster.observe import State
from acdq.runs.record import Record

_SLOT_MEMORY = 120  # seconds for which a worker that is between runs still counts
# One run says nothing about another's speed if they differ in any of these.
_SIZES = (
    *("algo.hidden", "algo.batch_size", "algo.update_every", "estimator.n"),
    *("trials", "env.size", "env.arms", "env.ads"),
)


def makespan(durations: Iterable[float], slots: int) -> float:
    """Return the time to run all the jobs, if each in turn takes the first free one of `slots`."""
    ends: list[float] = []
    for seconds in durations:
        heapq.heappush(ends, seconds + (heapq.heappop(ends) if len(ends) >= slots else 0))
    return max(ends, default=0.0)


def _has_networks(record: Record) -> bool:
    return record.family is not None and FAMILIES[record.family].has_networks


def _likenesses(record: Record) -> list[Hashable]:
    """Return keys that this run shares with runs of about its speed, the most specific first."""
    algo, env = record.algo, record.env
    sizes = repr([record.settings.get(key) for key in _SIZES])
    keys: list[Hashable] = [record.group, (algo, sizes, env, record.k), (algo, sizes, env)]
    if not _has_networks(record):  # on one task, tabular agents are within a factor of two
        keys.append((record.family, sizes, env))
    return [*keys, (algo, sizes)]


def _work(record: Record, phase: str) -> int:
    """Return how many updates a step of this phase makes, counting a warm-up step as one."""
    utd = record.settings.get("algo.utd")  # of a user's own agent, this may be anything
    return max(utd, 1) if phase == "learning" and isinstance(utd, int) else 1


class _StepTimes:
    """Predicts a run's time left from the seconds per step that similar runs have measured."""

    def __init__(self, records: Iterable[Record]) -> None:
        seen = defaultdict(list)
        for record in records:
            for phase in record.pace.keys() & {"warmup", "learning"}:
                for likeness in _likenesses(record):
                    seen[phase, likeness].append(record.pace[phase] / _work(record, phase))
        self._means = {key: fmean(values) for key, values in seen.items()}

    def seconds(self, record: Record) -> float:
        """Return the run's seconds left, or NaN if no similar run's learning has been timed."""
        warmup = record.settings.get("algo.warmup", 0) if _has_networks(record) else 0
        warming = max(0, min(warmup, record.steps) - record.step)
        learning = record.steps - record.step - warming
        seconds = warming * self._of(record, "warmup", 0.0)
        if learning:
            seconds += learning * self._of(record, "learning", math.nan)
        return seconds

    def _of(self, record: Record, phase: str, unknown: float) -> float:
        """Return a phase's seconds per step: the run's own, else similar runs', else `unknown`."""
        keys = ((phase, likeness) for likeness in _likenesses(record))
        alike = next((self._means[key] for key in keys if key in self._means), unknown)
        alike *= _work(record, phase)
        return record.pace.get(phase, alike) if record.status == "running" else alike


class Forecast:
    """Predicts when a sweep ends. Each `now` is a `time.time()`, as the times in records are."""

    def __init__(self, now: float) -> None:
        self._since = now
        self._busy: deque[tuple[float, int]] = deque()

    def seconds_left(self, states: Sequence[State], now: float) -> float | None:
        """Return the seconds until the last run ends, or None if too few runs have been timed."""
        running = [s.record for s in states if s.record and s.status == "running"]
        queued = [s.record for s in states if s.record and s.status == "queued"]
        records = [s.record for s in states if s.record]
        if not (slots := self._slots(len(running), now)):
            return None
        step_times = _StepTimes(records)
        durations = []
        for record in (record for record in running if record.pace):
            since_its_note = max(0.0, now - (record.updated or now))
            durations.append(max(step_times.seconds(record) - since_its_note, 0.0))
        gap = self._usual_gap(records, slots)
        coming = [record for record in running if not record.pace] + queued
        durations += [gap + step_times.seconds(record) for record in coming]
        if not any(record.pace for record in records) or any(map(math.isnan, durations)):
            return None
        return makespan(durations, slots)

    def _slots(self, running: int, now: float) -> int:
        """Note how many runs are running now, and return the recent peak of that number."""
        if running:
            self._busy.append((now, running))
            while self._busy[0][0] < now - _SLOT_MEMORY:
                self._busy.popleft()
        return max((count for _, count in self._busy), default=0)

    def _usual_gap(self, records: Sequence[Record], slots: int) -> float:
        """Return the seconds between one run's end and the next one's first step.

        That time goes to imports, W&B and the queue, so it is taken from the gaps so far.
        """
        ours = [record for record in records if record.pace.get("began", 0) > self._since]
        starts = sorted(record.pace["began"] for record in ours)[slots:]
        ends = sorted(r.updated for r in ours if r.status == "finished" and r.updated)
        gaps = [max(0.0, start - end) for start, end in zip(starts, ends, strict=False)]
        return median(gaps or [record.pace["startup"] for record in ours] or [0.0])
