"""Which setting is best and which is least biased, in sentences."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from acdq.report.render.tables import texts
from acdq.report.sections.settled import Algorithms, what_is_settled
from acdq.report.statistics import comparison
from acdq.report.statistics.comparison import ENOUGH_SEEDS, Samples, Standings
from acdq.report.statistics.estimates import SIGNIFICANCE, Estimate
from acdq.report.text import listed

_MOST_RIVALS_NAMED = 2
_MOST_UNJUDGED_NAMED = 8


@dataclass(frozen=True)
class Verdict:
    """The answer to one question about some settings."""

    claim: str  # one sentence without its full stop, so that the failed runs can follow
    unjudged: str = ""  # a sentence on the settings that have too few seeds
    doubt: str = ""  # if there is no winner, sentences on what is open and what would settle it
    # If the claim rests on whole algorithms or on a second measure, their samples by the measure.
    evidence: Mapping[str, Samples] = field(default_factory=dict)


def best(
    samples: Samples,
    noun: str = "return",
    unscored: Sequence[str] = (),
    algorithms: Algorithms | None = None,
) -> Verdict:
    """Judge a score of which more is better. `unscored` names the settings that have none yet."""
    if len(samples) + len(unscored) < 2:
        return Verdict("One setting, so nothing to compare")
    found = comparison.standings(samples)
    unit = _unit(samples)
    few = _too_few(samples, found, unscored)
    too_few = f"Too few {unit} to name a winner: a setting needs {ENOUGH_SEEDS}"
    if not found.judged:
        most = max(map(comparison.units, samples.values()), default=0)
        return Verdict(f"{too_few}, and none has more than {most}")
    if len(found.judged) < 2:
        return Verdict(f"{too_few}, and these have fewer: {few}")
    unjudged = _unjudged(samples, found, unscored)
    if found.winner:
        claim = f"{found.winner} is best: it beats {_rivals(found)} (p < {SIGNIFICANCE})"
        return Verdict(claim, unjudged)
    if settled := what_is_settled(samples, algorithms or {}):
        claim = f"No clear winner, but {settled.clause('beats', 'each beat')}"
        is_in_table = settled.samples.keys() <= samples.keys()
        evidence = {} if is_in_table else {noun: settled.samples}
        return Verdict(claim, unjudged, _still_open(found, unit), evidence)
    lead = _lead(samples, found, "has the highest mean")
    claim = f"No clear winner: {lead}, but these {unit} don't show that it beats {_close(found)}"
    return Verdict(claim, unjudged, _doubt(found, unit))


def least_biased(
    biases: Mapping[str, Samples], algorithms: Algorithms | None = None
) -> Verdict | None:
    """Judge signed biases by their size. Return None unless two settings have enough seeds.

    `biases` has the samples of each measure, by its noun. The first measure decides. A second is
    asked only if the first settles nothing, and as that is a second chance, at half the level.
    """
    sizes = {
        noun: {label: comparison.nearness_to_zero(sample) for label, sample in samples.items()}
        for noun, samples in biases.items()
    }
    noun = next(iter(sizes))
    found = comparison.standings(sizes[noun])
    unit = _unit(sizes[noun])
    if len(found.judged) < 2:
        return None
    unjudged = _unjudged(sizes[noun], found, ())
    if found.winner:
        claim = (
            f"{found.winner} is the least biased: its {noun} is {_how_near(sizes[noun], found)} "
            f"than that of {_rivals(found)} (p < {SIGNIFICANCE})"
        )
        return Verdict(claim, unjudged)
    no_winner = "No setting is clearly the least biased"
    for attempt, (measure, samples) in enumerate(sizes.items(), start=1):
        if settled := what_is_settled(samples, algorithms or {}, SIGNIFICANCE / attempt):
            clause = settled.clause("is less biased than", "are each less biased than")
            is_in_table = measure == noun and settled.samples.keys() <= samples.keys()
            return Verdict(
                f"{no_winner}, but by the {measure}, {clause}",
                unjudged,
                doubt=_still_open(found, unit),
                evidence={} if is_in_table else {measure: settled.samples},
            )
    lead = _lead(sizes[noun], found, f"has the {noun} nearest zero")
    claim = f"{no_winner}: {lead}, but these {unit} don't tell it from {_close(found)}"
    return Verdict(claim, unjudged, _doubt(found, unit))


def _unit(samples: Samples) -> str:
    return "trials" if any(isinstance(sample, Estimate) for sample in samples.values()) else "seeds"


def _too_few(samples: Samples, found: Standings, unscored: Sequence[str]) -> str:
    """List the settings with too few seeds, each with its count."""
    names = [f"{name} ({comparison.units(samples[name])})" for name in found.too_few]
    names += [f"{name} (0)" for name in unscored]
    return listed(names, most=_MOST_UNJUDGED_NAMED) if names else ""


def _unjudged(samples: Samples, found: Standings, unscored: Sequence[str]) -> str:
    """Return a sentence on the settings with too few seeds, and on any that may yet lead."""
    if not (few := _too_few(samples, found, unscored)):
        return ""
    text = f"Not judged, with fewer than {ENOUGH_SEEDS} {_unit(samples)}: {few}."
    leader = found.judged[0]
    ahead = [name for name in found.too_few if comparison.is_ahead(samples[name], samples[leader])]
    if ahead:
        verb = "are" if len(ahead) > 1 else "is"
        text += f" So far, {listed(ahead, most=_MOST_UNJUDGED_NAMED)} {verb} ahead of {leader}."
    return text


def _rivals(found: Standings) -> str:
    others = found.judged[1:]
    return f"each of the {len(others)} others" if len(others) > 1 else others[0]


def _close(found: Standings) -> str:
    """Name the settings that the leader doesn't clearly beat, or count them if they are many."""
    if len(found.close) <= _MOST_RIVALS_NAMED:
        return listed(list(found.close), "or")
    others = len(found.judged) - 1
    return f"{'any' if len(found.close) == others else len(found.close)} of the {others} others"


def _still_open(found: Standings, unit: str) -> str:
    """Name the settings that the leader doesn't clearly beat, and then say what `_doubt` does."""
    rivals = f"These {unit} don't tell {found.judged[0]} from {_close(found)}."
    return f"{rivals} {_doubt(found, unit, 'them')}"


def _lead(samples: Samples, found: Standings, plainly: str) -> str:
    """Say how the leader leads: `plainly`, if it met each rival on all their seeds."""
    leader = found.judged[0]
    ours, *rivals = (samples[name] for name in found.judged)
    ahead_of_all = all(lead.value >= 0 for lead in found.close.values())
    if found.too_few:
        leader = f"of the settings that are judged, {leader}"
    if ahead_of_all and all(comparison.have_same_seeds([ours, theirs]) for theirs in rivals):
        return f"{leader} {plainly}"
    how_far = "is ahead" if ahead_of_all else "is ahead of the most others"
    return f"{leader} {how_far} on the seeds that they share"


def _how_near(sizes: Samples, found: Standings) -> str:
    """Give the size of the winner's bias, if it met all its rivals with the same of its seeds."""
    ours, *rivals = (sizes[name] for name in found.judged)
    compared, *others = (comparison.matched(ours, theirs)[0] for theirs in rivals)
    if any(other != compared for other in others):
        return "nearer zero, on the seeds that they share,"
    (size,) = texts([abs(comparison.mean(compared).value)])
    where = "on average" if compared == ours else "on the seeds that they share"
    return f"{size} from zero {where}, nearer"


def _doubt(found: Standings, unit: str, pair: str = "") -> str:
    """Say how large a difference the data still allow, and what would settle the rest.

    `pair` stands for the leader and its close rivals, if they were named just before.
    """
    leads = list(found.close.values())
    either = "either " if len(found.close) == _MOST_RIVALS_NAMED else ""
    pair = pair or f"{found.judged[0]} and {either}{_close(found)}"
    if not any(lead.value or lead.error for lead in leads):
        return f"There is no difference at all between {pair}."
    widest = max(leads, key=lambda lead: abs(lead.value) + lead.reach)
    bound = abs(widest.value) + widest.reach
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
    """Round a count to two digits."""
    return f"{float(f'{count:.2g}'):,.0f}"
