"""The sentences that say which setting is best, and which is the least biased."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from acdq.report.render.tables import texts
from acdq.report.statistics import comparison
from acdq.report.statistics.comparison import ENOUGH_SEEDS, Algorithms, Samples, Standings
from acdq.report.statistics.estimates import SIGNIFICANCE, Estimate
from acdq.report.text import listed, naming, sentences

_MOST_RIVALS_NAMED = 2
_MOST_UNJUDGED_NAMED = 8


@dataclass(frozen=True)
class Answers:
    """The sentence templates for each outcome of one question, such as which setting is best."""

    winner: str
    one_beats_some: str
    several_beat_some: str
    undecided: str
    lead: str  # fills {lead} in `undecided`, if every comparison used all the seeds


_BEST = Answers(
    winner="{leader} is best: it beats {rivals} (p < {level})",
    one_beats_some="No clear winner, but {winners} beats {losers} (p < {level})",
    several_beat_some="No clear winner, but {winners} each beat {losers} (p < {level})",
    undecided="No clear winner: {leader} {lead}, but these {unit} don't show that it beats {close}",
    lead="has the highest mean",
)
_LEAST_BIASED = Answers(
    winner="{leader} is the least biased: its {noun} is {nearer} than that of {rivals} "
    "(p < {level})",
    one_beats_some="No setting is clearly the least biased, but by the {noun}, {winners} "
    "is less biased than {losers} (p < {level})",
    several_beat_some="No setting is clearly the least biased, but by the {noun}, {winners} "
    "are each less biased than {losers} (p < {level})",
    undecided="No setting is clearly the least biased: {leader} {lead}, but these {unit} "
    "don't tell it from {close}",
    lead="has the {noun} nearest zero",
)


@dataclass(frozen=True)
class Verdict:
    """The report's conclusion on one question, such as which setting is best."""

    claim: str  # one sentence without its full stop, so that the failed runs can follow
    unjudged: str = ""  # a sentence on the settings that have too few seeds
    doubt: str = ""  # without a winner, sentences on the possible gap and the seeds needed
    # If the claim rests on whole algorithms or on a second measure, their samples by the measure.
    evidence: Mapping[str, Samples] = field(default_factory=dict)


def best(
    samples: Samples,
    noun: str = "return",
    unscored: Sequence[str] = (),
    algorithms: Algorithms | None = None,
) -> Verdict:
    """Return the verdict on which setting scores highest. `unscored` names those with no score."""
    if len(samples) + len(unscored) < 2:
        return Verdict("One setting, so nothing to compare")
    if verdict := _judge(_BEST, {noun: samples}, unscored, algorithms or {}):
        return verdict
    too_few = f"Too few {_unit(samples)} to name a winner: a setting needs {ENOUGH_SEEDS}"
    if (most := max(map(comparison.units, samples.values()), default=0)) < ENOUGH_SEEDS:
        return Verdict(f"{too_few}, and none has more than {most}")
    return Verdict(f"{too_few}, and these have fewer: {_too_few(samples, unscored)}")


def least_biased(
    biases: Mapping[str, Samples], algorithms: Algorithms | None = None
) -> Verdict | None:
    """Return the verdict on which bias is nearest zero, or None unless two have enough seeds.

    `biases` has each measure's samples, keyed by the measure's name.
    """
    sizes = {noun: comparison.sizes(samples) for noun, samples in biases.items()}
    return _judge(_LEAST_BIASED, sizes, (), algorithms or {})


def _judge(
    answers: Answers,
    measures: Mapping[str, Samples],
    unscored: Sequence[str],
    algorithms: Algorithms,
) -> Verdict | None:
    """Return a verdict worded from `answers`, or None unless two settings have enough seeds.

    The first measure decides. The second is tested only if the first settles nothing. That is a
    second chance of a false finding, so it is tested at half the significance level.
    """
    noun, samples = next(iter(measures.items()))
    found = comparison.standings(samples)
    if len(found.judged) < 2:
        return None
    leader, *others = found.judged
    unit, close, unjudged = _unit(samples), _close(found), _unjudged(samples, found, unscored)
    words = {"leader": leader, "noun": noun, "unit": unit, "close": close, "level": SIGNIFICANCE}
    if found.winner:
        rivals = f"each of the {len(others)} others" if len(others) > 1 else others[0]
        claim = answers.winner.format(**words, rivals=rivals, nearer=_how_near(samples, found))
        return Verdict(claim, unjudged)
    for attempt, (measure, compared) in enumerate(measures.items(), start=1):
        if settled := comparison.what_is_settled(compared, algorithms, SIGNIFICANCE / attempt):
            answer = answers.several_beat_some if settled.winners[1:] else answers.one_beats_some
            winners, losers = listed(settled.winners, most=4), listed(settled.losers, most=4)
            claim = answer.format(**words | {"noun": measure}, winners=winners, losers=losers)
            doubt = f"These {unit} don't tell {leader} from {close}. {_doubt(found, unit, 'them')}"
            is_in_table = measure == noun and settled.samples.keys() <= compared.keys()
            return Verdict(
                claim, unjudged, doubt, {} if is_in_table else {measure: settled.samples}
            )
    if found.too_few:
        words["leader"] = f"of the settings that are judged, {leader}"
    lead = _lead(samples, found) or answers.lead.format(noun=noun)
    either = "either " if len(found.close) == _MOST_RIVALS_NAMED else ""
    doubt = _doubt(found, unit, f"{leader} and {either}{close}")
    return Verdict(answers.undecided.format(**words, lead=lead), unjudged, doubt)


def _unit(samples: Samples) -> str:
    """Return the word for what the samples count: "seeds" or "trials"."""
    return "trials" if any(isinstance(sample, Estimate) for sample in samples.values()) else "seeds"


def _too_few(samples: Samples, unscored: Sequence[str]) -> str:
    """Return a phrase such as "A (2) and B (0)" for the settings with too few seeds, or ""."""
    counts = {name: comparison.units(sample) for name, sample in samples.items()}
    counts |= dict.fromkeys(unscored, 0)
    few = [f"{name} ({count})" for name, count in counts.items() if count < ENOUGH_SEEDS]
    return listed(few, most=_MOST_UNJUDGED_NAMED)


def _unjudged(samples: Samples, found: Standings, unscored: Sequence[str]) -> str:
    """Return a sentence listing the settings with too few seeds, or "" if there are none.

    A second sentence names any of them whose mean is, for now, higher than the leader's.
    """
    if not (few := _too_few(samples, unscored)):
        return ""
    leader = found.judged[0]
    ahead = [name for name in found.too_few if comparison.is_ahead(samples[name], samples[leader])]
    verb = "are" if len(ahead) > 1 else "is"
    return sentences(
        f"Not judged, with fewer than {ENOUGH_SEEDS} {_unit(samples)}: {few}.",
        naming(f"So far, {{}} {verb} ahead of {leader}.", ahead, most=_MOST_UNJUDGED_NAMED),
    )


def _close(found: Standings) -> str:
    """Return a phrase that names, or counts, the settings that the leader doesn't clearly beat."""
    if len(found.close) <= _MOST_RIVALS_NAMED:
        return listed(list(found.close), "or")
    others = len(found.judged) - 1
    return f"{'any' if len(found.close) == others else len(found.close)} of the {others} others"


def _lead(samples: Samples, found: Standings) -> str:
    """Return a phrase that limits the leader's lead to shared seeds, or "" if all are shared."""
    ours, *rivals = (samples[name] for name in found.judged)
    if any(lead.value < 0 for lead in found.close.values()):
        return "is ahead of the most others on the seeds that they share"
    same_seeds = all(comparison.have_same_seeds([ours, theirs]) for theirs in rivals)
    return "" if same_seeds else "is ahead on the seeds that they share"


def _how_near(sizes: Samples, found: Standings) -> str:
    """Return a phrase on the winner's absolute bias, with no number if that varies by rival."""
    ours, *rivals = (sizes[name] for name in found.judged)
    compared, *others = (comparison.matched(ours, theirs)[0] for theirs in rivals)
    if any(other != compared for other in others):
        return "nearer zero, on the seeds that they share,"
    (size,) = texts([abs(comparison.mean(compared).value)])
    where = "on average" if compared == ours else "on the seeds that they share"
    return f"{size} from zero {where}, nearer"


def _doubt(found: Standings, unit: str, pair: str) -> str:
    """Return sentences on the largest gap that the data allow, and the seeds needed to find it.

    `pair` is a phrase that names the leader and the settings that it doesn't clearly beat.
    """
    leads = list(found.close.values())
    if not any(lead.value or lead.error for lead in leads):
        return f"There is no difference at all between {pair}."
    widest = max(leads, key=lambda lead: lead.largest_size)
    bound = widest.largest_size
    text = f"Between {pair}, a difference of more than {texts([bound])[0]} is ruled out."
    needs = [need for lead in leads if (need := comparison.units_to_settle(lead))]
    if len(needs) == len(leads):
        gaps = "gaps are" if len(leads) > 1 else "gap is"
        return f"{text} If the {gaps} real, about {_about(max(needs))} {unit} each would settle it."
    need = comparison.units_to_settle(replace(widest, value=bound / 2))
    assert need
    return (
        f"{text} About {_about(need)} {unit} each would find one of half that size; the lead seen "
        "here is too small to settle."
    )


def _about(count: int) -> str:
    """Return a count as text, rounded to two significant digits."""
    return f"{float(f'{count:.2g}'):,.0f}"
