"""The loop that every run goes through: step, log, evaluate, save, and go on after a stop."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from acdq.config import Config
from acdq.runs import checkpoints, kept
from acdq.runs.folder import Data, RunFolder
from acdq.runs.metrics import Metrics, MetricsLog
from acdq.runs.record import Record
from acdq.runs.signals import StopRequest
from acdq.runs.warnings import warn
from acdq.training import growing
from acdq.training.throughput import Throughput
from acdq.training.trainers.bandit import BanditTrainer
from acdq.training.trainers.base import CannotGrowError, Trainer
from acdq.training.trainers.deep import DeepTrainer
from acdq.training.trainers.tabular import TabularTrainer

TRAINERS: dict[str, Callable[[Config], Trainer]] = {
    "bandit": BanditTrainer,
    "tabular": TabularTrainer,
    "deep": DeepTrainer,
}
# The pause between notes of progress is a tenth of the time so far, within these bounds, since
# thousands of runs may share one file system.
REPORT_SECONDS = 2.0, 30.0

log = logging.getLogger(__name__)


class Loop:
    """Takes a run from its checkpoint to its end, keeping `record` up to date.

    Call `load`, `run` and `close`. `report` is called now and then to write the record. `check` is
    called before any other write, and raises if another process has taken the run over.

    A saved state with the key `unlogged` is from just before its step's line of metrics. The run
    that loads it first logs that step, if its own schedule calls for a line there. So the extra
    evaluation that ends a run leaves no trace in a longer run that grows from it.
    """

    def __init__(
        self,
        config: Config,
        folder: RunFolder,
        record: Record,
        report: Callable[[], None],
        check: Callable[[], None],
        stop: StopRequest,
    ) -> None:
        self._config = config
        self._length = config.length
        self._folder = folder
        self._record = record
        self._report = report
        self._check = check
        self._stop = stop
        self._throughput = Throughput(config)
        self._trainers = ExitStack()  # closes every trainer that is made

    def load(self) -> None:
        """Make the trainer, and give it the run's checkpoint or the state that it grows from."""
        folder, record = self._folder, self._record
        own = checkpoints.latest(folder, expected=record.checkpoint_step > 0)
        self._summary: Metrics | None = own.get("summary") if own else None
        if own and self._summary is None:
            log.info("resuming from step %d", own["step"])
            self._make_trainer(own)
        saved = own or self._start()
        self._step: int = saved.get("step", 0)
        self._unlogged = "unlogged" in saved
        self._throughput.since_line = saved.get("unlogged", self._throughput.since_line)
        self._metrics = MetricsLog(folder.metrics_file, saved.get("metrics", ""))
        record.step = self._step
        record.checkpoint_step = self._step if own else 0

    def close(self) -> None:
        """Close the trainer's tasks."""
        self._trainers.close()

    def _make_trainer(self, saved: Data) -> None:
        """Make the trainer, and give it the state in `saved` if there is one."""
        self._trainer = TRAINERS[self._config.algo.family](self._config)
        self._trainers.callback(self._trainer.close)
        if saved:
            self._resume(saved)
        self._record.facts = self._trainer.facts()

    def _resume(self, saved: Data) -> None:
        """Load the trainer's state. A stop request aborts this, as replaying a task can be slow."""
        inexact = self._stop.unless_stopped(partial(self._trainer.load_state_dict, saved["task"]))
        if self._stop:
            raise InterruptedError("the checkpoint was still being loaded")
        if inexact:
            warn("inexact_resume", f"resumed at step {saved['step']}: {inexact}")

    def _start(self) -> Data:
        """Start a run without a checkpoint. Return the state that it grows from, or else {}."""
        config, record = self._config, self._record
        if record.step > record.grown_at:
            log.warning("stopped at step %d, before any checkpoint: starting again", record.step)
        if record.grown_from:
            source = RunFolder(self._folder.path.parent / record.grown_from)
            try:
                saved = growing.inherited_state(config, source)
                self._make_trainer(saved)
            except CannotGrowError as reason:
                if record.grown_at:  # otherwise the shorter run was not ready at launch
                    warn(
                        "not_grown",
                        f"it started from nothing, and not from {source.name}: {reason}",
                    )
                record.grown_from, record.grown_at = None, 0
            else:
                log.info("growing from step %d of %s", saved["step"], source.name)
                record.grown_at = saved["step"]
                growing.inherit_the_rest(config, source, self._folder, record)
                return saved
        self._make_trainer({})
        return {}

    def run(self) -> None:
        """Train to the run's end, or save and return when `stop` asks for it."""
        config, stop = self._config, self._stop
        clock = time.monotonic
        saved_at = started = clock()
        report_at = started + REPORT_SECONDS[0]
        self._throughput.begin()
        if self._unlogged:
            self._keep_for_later()
            self._log()
        while self._step < self._length and not stop:
            before = clock()
            self._record.step = self._step = self._step + 1
            self._trainer.step(self._step)
            now = clock()
            self._throughput.stepped(self._step, now - before)
            self._keep_for_later()
            self._log()
            due = now - saved_at >= config.checkpoint.every_seconds
            if due and self._step < self._length and not stop:
                self._save(task=self._trainer.state_dict())
                saved_at = clock()
                report_at = now  # so that the record names this checkpoint at once
            if now >= report_at:
                self._record_throughput()
                self._report()
                least, most = REPORT_SECONDS
                report_at = now + min(max(least, (now - started) / 10), most)
        self._record_throughput()
        if self._step == self._length and not self._unlogged:
            self._finish()
            return
        if not self._unlogged:  # otherwise `_log` has saved
            self._save(task=self._trainer.state_dict())
        self._record.interrupt()
        log.info("saved at step %d on %s", self._step, stop.signals[0].name)

    def _record_throughput(self) -> None:
        self._record.pace = pace = self._throughput.figures()
        self._record.steps_per_second = 1 / pace["learning"] if pace.get("learning") else None

    def _keep_for_later(self) -> None:
        """Save the weights or final state, if `checkpoint.weights_every` or `keep_state` is due."""
        step = self._step
        keep = self._config.checkpoint
        every = keep.weights_every
        if every and step % every == 0 and self._config.family.has_networks:
            self._check()
            file = kept.weights_file(self._folder, step)
            file.parent.mkdir(exist_ok=True)
            checkpoints.write(file, {"step": step} | self._weights())
        if step == self._length and self._config.family.takes_steps:
            state = self._unlogged_state()
            self._record.cannot_grow = growing.obstacle(self._config, state["task"])
            if keep.keep_state and not self._record.cannot_grow:
                self._check()
                checkpoints.write(kept.state_file(self._folder), self._position() | state)

    def _weights(self) -> Data:
        return {"weights": self._trainer.weights(), "probe": self._trainer.for_probe()}

    def _unlogged_state(self) -> Data:
        """Return the state, marked as one whose step has yet to be logged."""
        return {"task": self._trainer.state_dict(), "unlogged": list(self._throughput.since_line)}

    def _log(self) -> None:
        """Add this step's line of metrics, if it has one.

        An evaluation can outlast a cluster's grace time, and changes nothing in training. So a stop
        aborts it and saves the state from before it, and the resumed run begins by evaluating.
        """
        config, step = self._config, self._step
        self._unlogged = False
        logs = step == self._length or step % config.log.every == 0
        evaluates = step == self._length or step % config.eval.every == 0
        if not (logs or evaluates):
            return
        plays = evaluates and self._trainer.plays_to_evaluate
        before = self._unlogged_state() if plays else {}
        line = self._trainer.training_metrics() if logs else {}
        if not (line or evaluates):
            return
        line["time/steps_per_second"] = self._throughput.steps_per_second()
        if evaluates:
            started = time.monotonic()
            evaluate = partial(self._trainer.evaluate, step)
            figures = self._stop.unless_stopped(evaluate) if plays else evaluate()
            if figures is None:
                self._unlogged = True
                self._save(**before)
                return
            self._trainer.after_evaluation({"step": step} | figures)
            self._record.latest_return = figures.get("eval/return", figures.get("eval/reward"))
            line |= figures | {"time/eval_seconds": time.monotonic() - started}
            self._throughput.evaluated(line["time/eval_seconds"])
        self._check()
        self._metrics.append(step, line)

    def _position(self) -> Data:
        """Return the part of a checkpoint that says how far the run has come."""
        return {"step": self._step, "metrics": self._metrics.text}

    def _save(self, **state: Data) -> None:
        """Write the record and then the checkpoint, so a kill never leaves the record older."""
        self._report()
        checkpoints.save(self._folder, self._position() | state)
        self._record.checkpoint_step = self._step
        if "task" in state:
            self._record.cannot_grow = growing.obstacle(self._config, state["task"])

    def _finish(self) -> None:
        if self._summary is None:
            self._summary = self._trainer.summary(self._metrics.parsed())
            self._save(**self._weights(), summary=self._summary)
            self._metrics.sync()
        checkpoints.drop_previous(self._folder)
        self._record.finish(self._summary)
        log.info("finished: %s", self._summary)
