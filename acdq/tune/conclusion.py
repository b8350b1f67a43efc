"""Reports what a search found: its best trials, and whether the winner beats the defaults."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from acdq.errors import AcdqError
from acdq.report.render import figures
from acdq.report.render.tables import Table, told_apart
from acdq.report.render.terminal import print_table
from acdq.report.statistics import comparison, estimates
from acdq.report.statistics.comparison import ENOUGH_SEEDS, Sample
from acdq.report.statistics.estimates import SIGNIFICANCE
from acdq.report.text import counted, listed
from acdq.runs.folder import RunFolder
from acdq.runs.user_files import have_changed
from acdq.tune.chart import measured_score, score_chart
from acdq.tune.ledger import Ledger, TuningTrial
from acdq.tune.released import lacks_digests
from acdq.tune.search_space import Space
from acdq.tune.winner import write_winner

_ROWS = 10  # of the table in the terminal


def conclude(space: Space, ledger: Ledger, flags: Sequence[str]) -> int:
    """Print the result of a search that has ended, write its files, and return the exit code."""
    best_file = space.launch.out / "best.yaml"
    standing = _standing(ledger)
    with figures.fonts_and_lines():
        figure = figures.save(
            "score-by-setting", score_chart(space, ledger), space.launch.out / "search"
        )
    print()
    if standing:
        print_table(_table(space, ledger, standing))
    print(f"Score against each setting: {figure}, with a PDF, and every trial in a CSV.")
    if not standing or len(standing[0].figures) < len(ledger.lengths):
        best_file.unlink(missing_ok=True)
        print("No trial has a score at the full length, so there is no winner. Try other ranges.")
        return 1

    winner = standing[0]
    verdict = [against_the_defaults(space, ledger, winner), *cautions_on_files(ledger)]
    command = write_winner(best_file, space, winner, verdict, flags)
    print(f"Trial {winner.number} is the best on the tuning seeds: {best_file}")
    print(*verdict, sep="\n")
    print("Its score is flattered by being chosen. To test it on seeds that the search never saw:")
    print(f"  {command}")
    return 0


def against_the_defaults(space: Space, ledger: Ledger, winner: TuningTrial) -> str:
    """Return a sentence on whether the winner is clearly better than the defaults."""
    defaults = ledger.defaults
    if defaults is None:
        return "The defaults were not run, so it is not known to be better than they are."
    if defaults.failure:
        what = "diverged" if defaults.diverged else "have no score"
        return f"It can't be compared with the defaults, which {what}: {defaults.failure}."
    if winner.outcome == defaults.outcome:
        return "It has the defaults: no other trial did better than they do."

    objective = space.objective
    ours, theirs = told_apart(*(objective.score(t.figures[-1]) for t in (winner, defaults)))
    scores = f"it scores {ours} against their {theirs}"
    if objective.loss(winner.figures[-1]) > objective.loss(defaults.figures[-1]):
        return f"It is not better than the defaults, which lie outside the ranges: {scores}."
    lead = comparison.difference(_sample(space, winner), _sample(space, defaults))
    # The best of many trials leads by luck more often than one trial does (Bonferroni).
    rivals = sum(bool(trial.figures) and trial is not defaults for trial in ledger.trials)
    if comparison.is_clear(lead, SIGNIFICANCE / rivals):
        return f"It is clearly better than the defaults: {scores}."
    if lead.units < ENOUGH_SEEDS:
        doubt = f"but it takes {ENOUGH_SEEDS} seeds to tell, and there are {lead.units}"
    else:
        doubt = f"which the best of {counted(rivals, 'trial')} may do by luck"
    return f"It is not clearly better than the defaults: {scores}, {doubt}."


def cautions_on_files(ledger: Ledger) -> Iterator[str]:
    """Yield a sentence if the user's files changed during the search, or may have done so."""
    if ledger.accepted_changes:
        yield (
            f"{have_changed(ledger.accepted_changes)} during the search, so its trials may not be "
            "comparable."
        )
    runs = [name for trial in ledger.trials for names in trial.runs for name in names]
    if ledger.user_files and runs and lacks_digests(RunFolder(ledger.file.parent / runs[0])):
        yield (
            "The first trials come from an older acdq, which kept no record of your files, so a "
            f"change in {listed(sorted(ledger.user_files), 'or')} since then would not show."
        )


def _sample(space: Space, trial: TuningTrial) -> Sample:
    """Return a tuning trial's final scores by seed, or one estimate if runs have `trials` > 1."""
    scores = space.objective.seed_scores(trial.figures[-1])
    replicates = space.samples[0].config.settings.get("trials", 1)
    if replicates > 1:
        with suppress(AcdqError, KeyError):  # the runs are gone, or give no error for this figure
            records = [RunFolder(space.launch.out / name).read() for name in trial.runs[-1]]
            errors = [record.summary[f"{space.objective.metric}_se"] for record in records]
            return estimates.over_trials(np.array(scores), np.array(errors), replicates)
    return [dict(enumerate(scores))]


def _standing(ledger: Ledger) -> list[TuningTrial]:
    """Return the ranked trials: those that ran longest first, and the best first among them."""
    standing = []
    for rung in reversed(range(len(ledger.lengths))):
        ended_here = [trial for trial in ledger.trials if len(trial.figures) == rung + 1]
        standing += ledger.ranked(rung, ended_here)
    return standing


def _table(space: Space, ledger: Ledger, standing: list[TuningTrial]) -> Table:
    keys = [dimension.key for dimension in space.dimensions]
    rows: list[Any] = [
        [
            _label(ledger, trial),
            *(trial.point.get(key, "default") for key in keys),
            ledger.lengths[len(trial.figures) - 1],
            measured_score(space, trial, rung=-1),
        ]
        for trial in ledger.with_defaults(standing[:_ROWS])
        if not trial.failure
    ]
    columns = ["Trial", *keys, "Steps", "Score on tuning seeds"]
    return Table("search", "The best trials", " ".join(_notes(space, ledger)), columns, rows)


def _label(ledger: Ledger, trial: TuningTrial) -> str:
    if trial.number is None:
        return "defaults"
    return f"{trial.number} (defaults)" if trial is ledger.defaults else str(trial.number)


def _notes(space: Space, ledger: Ledger) -> list[str]:
    """Return the sentences under the table, which account for every trial."""
    trials = ledger.trials
    seeds = ", ".join(map(str, space.seeds))
    better = "higher" if space.objective.goal == "max" else "lower"
    source = f"as a mean ± its standard error over the tuning seeds ({seeds})"
    if len(space.seeds) == 1:
        source = f"on the one tuning seed ({seeds})"
    notes = [
        f"The score is {space.objective.name}, {source}; {better} is better.",
        f"The search had {counted(len(trials), 'trial')}.",
    ]
    if ledger.exhausted:
        notes.append("They are all that the space holds.")
    unranked = [trial for trial in trials if trial.failure]
    counts = {
        "diverged": sum(trial.diverged for trial in unranked),
        "had no score that can be trusted": sum(trial.untrusted for trial in unranked),
        "failed or could not be launched": sum(not (t.diverged or t.untrusted) for t in unranked),
        "stopped early, and might have done better in the end": sum(
            not trial.failure and len(trial.figures) < len(ledger.lengths) for trial in trials
        ),
    }
    return notes + [f"{count} {what}." for what, count in counts.items() if count]
