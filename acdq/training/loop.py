"""The loop that every run goes through: step, log, evaluate, save, and go on after a stop."""

import json
import logging
import math
import time
from collections import deque
from collections.abc import Callable
from functools import partial

from acdq.config import Config
from acdq.errors import AcdqError
from acdq.runs import checkpoints
from acdq.runs.files import write_text
from acdq.runs.folder import RunFolder
from acdq.runs.record import Record
from acdq.runs.signals import StopRequest
from acdq.training.bandit import BanditTask
from acdq.training.deep import DeepTask
from acdq.training.runlog import note
from acdq.training.tabular import TabularTask
from acdq.training.task import Metrics, Task

TASKS: dict[str, Callable[[Config], Task]] = {
    "bandit": BanditTask,
    "tabular": TabularTask,
    "deep": DeepTask,
}
# Between notes of progress: a tenth of the time so far, within these bounds. Thousands of runs may
# share one file system.
REPORT_SECONDS = 2.0, 30.0

log = logging.getLogger(__name__)


class Loop:
    """Takes a run from its checkpoint to its end, keeping `record` up to date.

    `report` is called now and then to publish the progress, and `check` before each write.
    """

    def __init__(
        self,
        config: Config,
        folder: RunFolder,
        record: Record,
        report: Callable[[], None],
        check: Callable[[], None],
    ) -> None:
        self._config, self._folder, self._record = config, folder, record
        self._report, self._check = report, check
        saved = checkpoints.latest(folder, expected=record.checkpoint_step > 0) or {}
        self._step: int = saved.get("step", 0)
        self._summary: Metrics | None = saved.get("summary")
        # The checkpoint holds the log too, so that the two can never disagree.
        self._lines: list[str] = saved.get("metrics", "").splitlines(keepends=True)
        self._log_has_gap = False
        # The line of this step, while it still waits for its evaluation.
        self._unevaluated: Metrics | None = saved.get("unevaluated")
        if self._summary is None:
            self._task = TASKS[config.algo.family](config)
        if "task" in saved:
            log.info("resuming from step %d", self._step)
            if inexact := self._task.load_state_dict(saved["task"]):
                note(f"resumed at step {self._step}: {inexact}")
        elif not saved and record.step:
            log.warning("stopped at step %d, before any checkpoint: starting again", record.step)
        write_text(folder.metrics_file, "".join(self._lines))
        record.step = record.checkpoint_step = self._step

    def run(self, stop: StopRequest) -> None:
        config, clock, self._stop = self._config, time.monotonic, stop
        saved_at = started = clock()
        report_at, marks = started + REPORT_SECONDS[0], deque([(started, self._step)], maxlen=10)
        self._timed_steps, self._timed_seconds = 0, 0.0
        if self._unevaluated is not None:
            self._evaluate(self._unevaluated)
        while self._step < config.length and not stop:
            before = clock()
            self._record.step = self._step = self._step + 1
            self._task.step(self._step)
            now = clock()
            self._timed_steps += 1
            self._timed_seconds += now - before
            self._log()
            due = now - saved_at >= config.checkpoint.every_seconds
            if due and self._step < config.length and not stop:
                self._save(task=self._task.state_dict())
                saved_at = clock()
            if now >= report_at:
                marks.append((now, self._step))
                self._record.steps_per_second = (self._step - marks[0][1]) / (now - marks[0][0])
                self._report()
                least, most = REPORT_SECONDS
                report_at = now + min(max(least, (now - started) / 10), most)
        if self._step == config.length and self._unevaluated is None:
            self._finish()
            return
        if self._unevaluated is None:  # otherwise `_evaluate` has saved
            self._save(task=self._task.state_dict())
        self._record.interrupt()
        log.info("saved at step %d on %s", self._step, stop.signals[0].name)

    def _log(self) -> None:
        config, step = self._config, self._step
        logs = step == config.length or step % config.log.every == 0
        evaluates = step == config.length or step % config.eval.every == 0
        line = self._task.training_metrics() if logs else {}
        if not (line or evaluates):
            return
        line["time/steps_per_second"] = self._timed_steps / max(self._timed_seconds, 1e-9)
        self._timed_steps, self._timed_seconds = 0, 0.0
        if evaluates:
            self._evaluate(line)
        else:
            self._append(line)

    def _evaluate(self, line: Metrics) -> None:
        """Add this step's evaluation to `line`, and log it.

        Playing episodes can outlast a site's grace time, and changes nothing in training. So a stop
        abandons it and saves the state from before, and the resumed run begins by doing it again.
        """
        started, evaluate = time.monotonic(), partial(self._task.evaluate, self._step)
        if self._config.algo.family != "deep":  # these play nothing, and only read their totals off
            figures: Metrics | None = evaluate()
        else:
            before = self._task.state_dict()
            figures = self._stop.unless_stopped(evaluate)
        if figures is None:
            self._unevaluated = line
            self._save(task=before, unevaluated=line)
            return
        self._unevaluated = None
        self._record.latest_return = figures.get("eval/return", figures.get("eval/reward"))
        self._append(line | figures | {"time/eval_seconds": time.monotonic() - started})

    def _append(self, line: Metrics) -> None:
        for name, value in line.items():
            if not math.isfinite(value):
                raise AcdqError(f"{name} became {value} at step {self._step}")
        self._lines.append(json.dumps({"step": self._step} | line) + "\n")
        self._check()
        try:
            if self._log_has_gap:
                write_text(self._folder.metrics_file, "".join(self._lines), sync=False)
            else:
                with self._folder.metrics_file.open("a") as file:
                    file.write(self._lines[-1])
            self._log_has_gap = False
        except OSError as error:  # the lines are safe with the next checkpoint
            log.warning("metrics.jsonl is behind: %s", error.strerror)
            self._log_has_gap = True

    def _save(self, **state: object) -> None:
        self._check()
        checkpoints.save(
            self._folder, {"step": self._step, "metrics": "".join(self._lines)} | state
        )
        self._record.checkpoint_step = self._step

    def _finish(self) -> None:
        if self._summary is None:
            self._summary = self._task.summary([json.loads(line) for line in self._lines])
            self._save(weights=self._task.weights(), summary=self._summary)
            write_text(self._folder.metrics_file, "".join(self._lines))  # now synced to disk
        checkpoints.drop_previous(self._folder)
        self._record.finish(self._summary)
        log.info("finished: %s", self._summary)
