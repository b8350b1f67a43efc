"""The search itself: try many settings briefly, and let the best grow, rung by rung."""

import re
import time
from collections.abc import Callable
from dataclasses import replace

from acdq.cluster.states import State, observe
from acdq.errors import AcdqError, unknown
from acdq.runs import kept
from acdq.runs.folder import RunFolder
from acdq.sweep.expand import RunSpec, Sweep
from acdq.sweep.launch import Ending, carry_out
from acdq.tune.ledger import Ledger, TuningTrial
from acdq.tune.sampling import proposals
from acdq.tune.space import Space

_DIVERGED = re.compile(r"(became|a reward of|an observation with) \S*.*?\b(nan|inf)\b", re.DOTALL)
_POLL_SECONDS = 2
_TWINS = 30  # new points in one batch that make runs already tried: then the space is used up


class Halving:
    def __init__(self, space: Space, ledger: Ledger, check: Callable[[], None]) -> None:
        self._space, self._ledger, self._check = space, ledger, check
        self._sweeps: dict[int, tuple[Sweep, float]] = {}

    def run(self) -> Ending:
        """Go on from wherever the ledger stands."""
        while batch := self._next_batch():
            if (ending := self._advance(*batch)) != "ended":
                return ending
        return "ended"

    def _next_batch(self) -> tuple[int, list[TuningTrial]] | None:
        ledger = self._ledger
        while not ledger.due(0) and len(ledger.trials) < ledger.size:
            self._ask(min(self._space.tune.batch, ledger.size - len(ledger.trials)))
        rungs = range(len(self._space.lengths))
        return next(((rung, trials) for rung in rungs if (trials := ledger.due(rung))), None)

    def _ask(self, count: int) -> None:
        trials = self._ledger.trials
        wanted, twins = len(trials) + count, 0
        for point in proposals(self._space, list(trials)):
            trial = TuningTrial(len(trials), point)
            try:
                config = next(iter(self._sweep(trial)[0].runs.values())).config
                trial.group, trial.outcome = config.group, config.outcome
            except AcdqError as error:
                trial.failure = f"refused: {error}"
            if trial.outcome and trial.outcome in (other.outcome for other in trials):
                del self._sweeps[trial.number]
                if (twins := twins + 1) == _TWINS:
                    break
                continue
            trials.append(trial)
            if len(trials) == wanted:
                break
        self._ledger.exhausted = len(trials) < wanted
        self._save()

    def _sweep(self, trial: TuningTrial) -> tuple[Sweep, float]:
        if trial.number not in self._sweeps:
            self._sweeps[trial.number] = self._space.sweep(trial.point)
        return self._sweeps[trial.number]

    def _runs(self, trial: TuningTrial, rung: int) -> dict[str, RunSpec]:
        runs = (self._space.at_rung(run, rung) for run in self._sweep(trial)[0].runs.values())
        return {run.config.name: run for run in runs}

    def _advance(self, rung: int, trials: list[TuningTrial]) -> Ending:
        """Run these trials to this rung's length, and score them."""
        space, numbers = self._space, ", ".join(str(trial.number) for trial in trials)
        print(f"\nTrial{'s' * (len(trials) > 1)} {numbers}, to step {space.lengths[rung]:,}.")
        runs = {trial.number: self._runs(trial, rung) for trial in trials}
        everything = {name: run for each in runs.values() for name, run in each.items()}
        memory = max(self._sweep(trial)[1] for trial in trials)
        todo, states = everything, dict[str, State]()
        for _ in range(2):  # a failure that is no divergence may be bad luck
            ending = carry_out(replace(space.example, runs=todo), space.launch, memory)
            if ending != "ended":
                return ending
            states |= self._settled(list(todo))
            todo = {name: run for name, run in todo.items() if _worth_a_retry(states[name])}
            if not todo:
                break
        if any(state.status not in ("finished", "failed") for state in states.values()):
            return "stopped"
        self._refuse_to_blame_the_settings(list(states.values()))
        for trial in trials:
            self._score(trial, [states[name] for name in runs[trial.number]])
        self._save()
        self._drop_needless_state()
        return "ended"

    def _settled(self, names: list[str]) -> dict[str, State]:
        """The workers of a search that was killed may still be at work."""
        folders = [RunFolder(self._space.launch.out / name) for name in names]
        while any(state.active for state in observe(folders)):
            time.sleep(_POLL_SECONDS)
        return {state.folder.name: state for state in observe(folders)}

    def _refuse_to_blame_the_settings(self, states: list[State]) -> None:
        broken = [state for state in states if _worth_a_retry(state)]
        nothing_works = len(broken) == len(states) and not any(
            trial.figures for trial in self._ledger.trials
        )
        for state in broken:
            if nothing_works or "the disk is full" in str(state.reason):
                raise AcdqError(
                    f"{state.folder.name} failed: {state.reason}\n  log: {state.log}\n"
                    "Once that is put right, the same command goes on with the search."
                )

    def _score(self, trial: TuningTrial, states: list[State]) -> None:
        objective = self._space.objective
        trial.runs.append([state.folder.name for state in states])
        if failed := next((state for state in states if state.status == "failed"), None):
            trial.failure, trial.diverged = str(failed.reason), not _worth_a_retry(failed)
            result = f"{'diverged' if trial.diverged else 'failed'}: {trial.failure}"
        else:
            summaries = [state.record.summary for state in states if state.record]
            for summary in (s for s in summaries if objective.metric not in s):
                raise unknown("tune.metric", objective.metric, summary)
            trial.figures.append([summary[objective.metric] for summary in summaries])
            result = f"{objective.score(trial.figures[-1]):.5g}"
        settings = " ".join(f"{key}={text}" for key, text in trial.point.items())
        print(f"  trial {trial.number}, {settings}: {result}", flush=True)

    def _save(self) -> None:
        self._check()
        self._ledger.save()

    def _drop_needless_state(self) -> None:
        """Only a trial that may yet grow needs it, unless the user has asked to keep all."""
        if self._space.keeps_state:
            return
        for rung in range(len(self._space.lengths) - 1):
            growing = {trial.number for trial in self._ledger.due(rung + 1)}
            for trial in (t for t in self._ledger.trials if t.number not in growing):
                for name in trial.runs[rung] if len(trial.runs) > rung else ():
                    if name not in self._ledger.borrowed:
                        folder = RunFolder(self._space.launch.out / name)
                        kept.state_file(folder).unlink(missing_ok=True)


def _worth_a_retry(state: State) -> bool:
    return state.status == "failed" and not _DIVERGED.search(str(state.reason))
