"""Runs the batches of a search as ordinary launches, and writes their scores into the ledger."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

from acdq.cluster.observe import State, observe
from acdq.errors import AcdqError
from acdq.report.text import listed
from acdq.runs import kept
from acdq.runs.faults import OWN_FAULTS
from acdq.runs.folder import RunFolder
from acdq.runs.record import Record
from acdq.runs.user_files import changed_files, current_digest, differing_files, have_changed
from acdq.sweep.expand import RunSpec
from acdq.sweep.launch import Ending, carry_out
from acdq.tune.ledger import Ledger, TuningTrial
from acdq.tune.schedule import TrialBatch, next_batch
from acdq.tune.search_space import Space, shortened

_ATTEMPTS = 2  # a failure other than divergence may be bad luck


class SearchRunner:
    """Runs the remaining trials of a search. `check_lease` is called before the ledger is saved."""

    def __init__(self, space: Space, ledger: Ledger, check_lease: Callable[[], None]) -> None:
        self._space = space
        self._ledger = ledger
        self._check_lease = check_lease

    def run(self) -> Ending:
        """Run all batches and return "ended", or return a launch's early "stopped" or "left"."""
        self._unrank_spoiled_trials()
        while batch := next_batch(self._space, self._ledger):
            self._save()
            if (ending := self._run_batch(batch)) != "ended":
                return ending
        self._save()
        return "ended"

    def _run_batch(self, batch: TrialBatch) -> Ending:
        """Run a batch to its rung's length, score it, and return how its launch ended."""
        space, ledger = self._space, self._ledger
        check_changes(space, ledger, changed_files(ledger.user_files))
        steps = ledger.lengths[batch.rung]
        print(
            f"\nRunning {listed([trial.name for trial in batch.trials], most=8)} to step {steps:,}."
        )
        runs = [[shortened(run, steps) for run in space.runs(t.point).runs] for t in batch.trials]
        memory = max(space.runs(trial.point).memory for trial in batch.trials)
        ending, states = self._launch([run for each in runs for run in each], memory)
        if ending != "ended":
            return ending

        self._stop_unless_settings_are_to_blame(list(states.values()))
        self._record_files(state.record for state in states.values() if state.record)
        for trial, its_runs in zip(batch.trials, runs, strict=True):
            self._score(trial, [states[run.config.name] for run in its_runs])
        self._save()
        self._drop_needless_states()
        return "ended"

    def _launch(self, runs: list[RunSpec], memory: float) -> tuple[Ending, dict[str, State]]:
        """Launch the runs, and return how the launch ended and each run's state by its name."""
        todo = {run.config.name: run for run in runs}
        states: dict[str, State] = {}
        for _ in range(_ATTEMPTS):
            ending = carry_out(replace(self._space.example, runs=todo), self._space.launch, memory)
            if ending != "ended":
                return ending, states
            states |= {s.folder.name: s for s in observe([self._folder(name) for name in todo])}
            todo = {name: run for name, run in todo.items() if _broke(states[name])}
            if not todo or any(state.failure == "disk_full" for state in states.values()):
                break
        ended = all(state.status in ("finished", "failed") for state in states.values())
        return "ended" if ended else "stopped", states

    def _stop_unless_settings_are_to_blame(self, states: list[State]) -> None:
        """Raise an error if the machine made a run fail, or if every trial would be unusable.

        The batch then stays unscored, so the same command runs its failed runs again.
        """
        has_scores = any(trial.figures for trial in self._ledger.trials)
        culprits = [state for state in states if state.failure not in (None, *OWN_FAULTS)]
        if not has_scores and all(map(_broke, states)):
            culprits = states
        if culprits:
            state = culprits[0]
            raise AcdqError(
                f"{state.folder.name} failed: {state.reason}\n  log: {state.log}\n"
                "Once that is put right, the same command goes on with the search. If this setting "
                f"can never run here, narrow the ranges and move {self._ledger.file} away."
            )
        finished = [s.record for s in states if s.record and s.status == "finished"]
        reasons = [self._space.objective.why_unusable(record) for record in finished]
        if not has_scores and reasons and all(reasons):
            raise AcdqError(
                f"no trial can be ranked. In the first, {reasons[0]}. Put that right, or choose "
                "another tune.metric."
            )

    def _record_files(self, records: Iterable[Record]) -> None:
        """Add the digests of the user's files to the ledger, refusing an unaccepted change."""
        ledger = self._ledger
        user_files = [record.user_files for record in records]
        check_changes(self._space, ledger, differing_files([ledger.user_files, *user_files]))
        for files in user_files:
            ledger.user_files = files | ledger.user_files

    def _score(self, trial: TuningTrial, states: list[State]) -> None:
        """Add the result of a trial's runs at one rung to the trial, and print it."""
        objective = self._space.objective
        trial.runs.append([state.folder.name for state in states])
        records = [state.record for state in states if state.record]
        if failed := next((state for state in states if state.status == "failed"), None):
            trial.failure = str(failed.reason)
            trial.diverged = failed.failure == "diverged"
            result = f"{'diverged' if trial.diverged else 'failed'}: {trial.failure}"
        elif self._unrank_if_spoiled(trial, records):
            result = f"not ranked: {trial.failure}"
        else:
            trial.figures.append([record.summary[objective.metric] for record in records])
            result = f"{objective.score(trial.figures[-1]):.5g}"
        settings = "".join(f" {key}={text}" for key, text in trial.point.items())
        print(f"  {trial.name}{',' if settings else ''}{settings}: {result}", flush=True)

    def _unrank_if_spoiled(self, trial: TuningTrial, records: Iterable[Record]) -> bool:
        """Mark a trial untrusted if a run's metric can't be ranked. Return `trial.untrusted`."""
        if reason := next(filter(None, map(self._space.objective.why_unusable, records)), None):
            trial.failure = reason
            trial.untrusted = True
        return trial.untrusted

    def _unrank_spoiled_trials(self) -> None:
        """Mark as untrusted each stored trial whose runs now have a warning about the metric."""
        for trial in self._ledger.trials:
            if trial.figures and not trial.failure:
                with suppress(AcdqError):  # the user may have deleted its runs
                    records = [self._folder(name).read() for name in trial.runs[-1]]
                    if all(record.status == "finished" for record in records):
                        self._unrank_if_spoiled(trial, records)

    def _drop_needless_states(self) -> None:
        """Delete the kept states that no trial will grow from, unless the user wants them all."""
        if self._space.keeps_state:
            return
        ledger = self._ledger
        for rung in range(len(ledger.lengths) - 1):
            needed = {name for trial in ledger.due(rung + 1) for name in trial.runs[rung]}
            trials = [t for t in ledger.with_defaults(ledger.trials) if len(t.runs) > rung]
            for name in {name for t in trials for name in t.runs[rung]} - needed:
                if name not in ledger.borrowed:
                    kept.state_file(self._folder(name)).unlink(missing_ok=True)

    def _folder(self, name: str) -> RunFolder:
        return RunFolder(self._space.launch.out / name)

    def _save(self) -> None:
        self._check_lease()
        self._ledger.save()


def check_changes(space: Space, ledger: Ledger, changed: list[str]) -> None:
    """Refuse the user's `changed` files or, with `accept_changes`, record them in the ledger."""
    if changed and not space.accepts_changes:
        raise AcdqError(
            f"{have_changed(changed)} since this search began, so its old trials can't be ranked "
            "against new ones. Undo the change, or add one of:\n"
            "  out=NEW_FOLDER       begin another search\n"
            "  redo=changed         begin this one again; old runs move to <out>/.replaced\n"
            "  accept_changes=true  go on, if the change can't affect any score"
        )
    ledger.accepted_changes = sorted({*ledger.accepted_changes, *changed})
    for name in changed:  # a further edit must be noticed too
        ledger.user_files.pop(name, None)
        if digest := current_digest(name):
            ledger.user_files[name] = digest


def _broke(state: State) -> bool:
    """Return whether a run failed for a reason other than divergence."""
    return state.status == "failed" and state.failure != "diverged"
