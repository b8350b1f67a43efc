"""The loop that every run goes through: step, log, evaluate, save, and go on after a stop."""

import json
import logging
import math
import time
from collections import deque
from collections.abc import Callable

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
REPORT_SECONDS = 2.0

log = logging.getLogger(__name__)


class Loop:
    """Takes a run from its checkpoint to its end, keeping `record` up to date.

    `report` is called every few seconds to publish the record, and `check` before each write.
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
        config, clock = self._config, time.monotonic
        saved_at = clock()
        marks = deque([(saved_at, self._step)], maxlen=30)
        self._timed_steps, self._timed_seconds = 0, 0.0
        while self._step < config.length and not stop:
            before = clock()
            self._record.step = self._step = self._step + 1
            self._task.step(self._step)
            now = clock()
            self._timed_steps += 1
            self._timed_seconds += now - before
            self._log()
            if self._step < config.length and now - saved_at >= config.checkpoint.every_seconds:
                self._save(task=self._task.state_dict())
                saved_at = clock()
            if now - marks[-1][0] >= REPORT_SECONDS:
                marks.append((now, self._step))
                self._record.steps_per_second = (self._step - marks[0][1]) / (now - marks[0][0])
                self._report()
        if self._step == config.length:
            self._finish()
        else:
            self._save(task=self._task.state_dict())
            self._record.interrupt()
            log.info("saved at step %d on %s", self._step, stop.signals[0].name)

    def _log(self) -> None:
        config, step = self._config, self._step
        last = step == config.length
        line: Metrics = {}
        if last or step % config.log.every == 0:
            line |= self._task.training_metrics()
        if last or step % config.eval.every == 0:
            started = time.monotonic()
            line |= self._task.evaluate(step)
            line["time/eval_seconds"] = time.monotonic() - started
            self._record.latest_return = line.get("eval/return", line.get("eval/reward"))
        if not line:
            return
        line["time/steps_per_second"] = self._timed_steps / max(self._timed_seconds, 1e-9)
        self._timed_steps, self._timed_seconds = 0, 0.0
        for name, value in line.items():
            if not math.isfinite(value):
                raise AcdqError(f"{name} became {value} at step {step}")
        self._lines.append(json.dumps({"step": step} | line) + "\n")
        self._check()
        with self._folder.metrics_file.open("a") as file:
            file.write(self._lines[-1])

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
