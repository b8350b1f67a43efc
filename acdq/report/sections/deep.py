"""The deep agents: final scores, then a section for each environment."""

from collections.abc import Iterator, Sequence

from acdq.report.load.study import Task
from acdq.report.render.section import Section
from acdq.report.render.tables import Cell, Table, cell_text
from acdq.report.sections import compare
from acdq.report.sections.ablation import k_ablation
from acdq.report.sections.compare import BIAS, RETURN
from acdq.report.sections.curves import learning_curves
from acdq.report.sections.paper import table_1
from acdq.report.sections.pooled import pooled_sections
from acdq.report.statistics import estimates
from acdq.report.text import counted


def deep_sections(tasks: Sequence[Task]) -> Iterator[Section]:
    if any(task.scored for task in tasks):
        scores = _scores(tasks)
        yield Section("scores", "Final scores", parts=[scores, *table_1(tasks)], printed=[scores])
    yield from pooled_sections(tasks)
    for task in tasks:
        section = Section(f"env-{task.slug}", task.title, _finding(task))
        section.parts += [*learning_curves(task), *k_ablation(task)]
        if len(task.scored) > 1:
            returns = {s.method.label: [s.scores(RETURN)] for s in task.scored}
            section.parts.append(compare.comparisons(f"comparisons-{task.slug}", returns))
        yield section


def _scores(tasks: Sequence[Task]) -> Table:
    rows: list[list[Cell]] = []
    for task in tasks:
        for setting in task.compared:
            returns, biases = setting.scores(RETURN), setting.scores(BIAS)
            rows.append(
                [
                    task.title,
                    setting.method.label,
                    len(returns),
                    estimates.mean([returns]) if len(returns) else None,
                    estimates.interquartile_mean([returns]) if len(returns) else None,
                    estimates.mean([biases]) if len(biases) else None,
                ]
            )
    fewest = min(len(setting.finished) for task in tasks for setting in task.scored)
    note = (
        "A run's score is its mean evaluation return over the last 30% of training, and its bias "
        "the value estimate minus the true return there. Finished runs only. IQM is the "
        "interquartile mean; brackets are 95% bootstrap intervals across seeds. "
    ) + compare.caution(fewest)
    note = note.rstrip() + compare.entropy_caution(s for task in tasks for s in task.scored)
    columns = ["Environment", "Setting", "Seeds", "Mean", "IQM", "Bias"]
    return Table("scores", "Final return and bias", note, columns, rows)


def _finding(task: Task) -> str:
    if not task.scored:
        return "No run has finished."
    sentences = [compare.verdict({s.method.label: [s.scores(RETURN)] for s in task.compared})]
    biases = {s.method.label: s.scores(BIAS) for s in task.compared if not s.method.counts_entropy}
    if len(biases) > 1 and min(map(len, biases.values())) >= estimates.ENOUGH_SEEDS:
        least = min(biases, key=lambda label: abs(biases[label].mean()))
        bias = cell_text(float(biases[least].mean()))
        aside = ", SAC aside" * (len(biases) < len(task.compared))
        sentences.append(f"The mean bias nearest zero is that of {least} ({bias}){aside}.")
    if left_out := sum(setting.left_out for setting in task.compared):
        sentences.append(f"This leaves out {counted(left_out, 'run')} without a final score.")
    return " ".join(sentences)
