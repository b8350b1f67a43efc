"""The report's sentences as a whole, on made-up sweeps whose truth is known.

A score is a setting's true level, plus its seed's luck, plus a little noise. So on any seeds, two
settings differ by the gap between their levels, and that gap is either zero or large.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import product
from statistics import fmean

import numpy as np
import pytest
from fake_runs import deep_run
from pytest import approx

from acdq.report.load.arrange import arrange
from acdq.report.load.records import read_runs
from acdq.report.sections.each_task import task_section
from acdq.report.sections.score_tables import deep_section

NUMBER = r"(−?[\d.]+(?:e[+−]\d+)?)"
FAILURES = {"diverged": "diverged", "out_of_memory": "ran out of memory", "killed": "got killed"}
SPOILING = {"kind": "x", "text": "no truth", "figures": ["eval/bias", "eval/visited_bias"]}
STEP = {"return": 100, "bias": 10}  # between the levels that a setting can have


@dataclass
class Truth:
    """One setting, and what became of each of its runs."""

    algo: str
    k: int | None
    lr: float
    level: dict  # of its return and its bias
    scores: dict = field(default_factory=lambda: {"return": {}, "bias": {}})  # by seed
    failures: Counter = field(default_factory=Counter)
    runs: int = 0  # duplicates aside
    spoiled: bool = False

    @property
    def label(self):
        return f"AC-TD3 K={self.k} lr={self.lr}" if self.k else self.algo.upper()

    def mean(self, score, seeds=None):
        return fmean(self.scores[score][seed] for seed in seeds or self.scores[score])

    def is_judged(self, score):
        return len(self.scores[score]) >= 5 and not (score == "bias" and self.spoiled)


def write_sweep(out, rng):
    """Return each setting's truth by label, each run's label by name, and the changed files."""
    grid = [("ac_td3", k, lr) for k, lr in product((1, 32), (0.001, 0.01))]
    luck = np.sort(rng.uniform(-600, 600, 12))  # so that a setting with more seeds looks better
    changed = ["rewards.py"] if rng.random() < 0.3 else []
    truths, labels = {}, {}
    for algo, k, lr in [*grid, ("td3", None, 0.001), ("ddpg", None, 0.001)]:
        level = {score: step * int(rng.integers(1, 5)) for score, step in STEP.items()}
        truth = Truth(algo, k, lr, level)
        truths[truth.label] = truth
        warned = rng.random() < 0.15
        # Seeds 0-4 always finish, so two settings can always be paired. A pilot has fewer.
        for seed in range(int(rng.choice([2, 5, 5, 8, 12]))):
            is_finished = seed < 5 or rng.random() < 0.6
            fate = "finished" if is_finished else rng.choice(["running", *FAILURES])
            scores = {
                "return": level["return"] + luck[seed] + rng.normal(),
                "bias": level["bias"] + 60 + luck[seed] / 10 + rng.normal() / 10,
            }
            record = {"status": str(fate)}
            if fate in FAILURES:
                record = {"status": "failed", "failure": str(fate)}
                truth.failures[FAILURES[fate]] += 1
            if fate == "finished":
                for score, value in scores.items():
                    truth.scores[score][seed] = value
            record["warnings"] = [SPOILING] if warned and seed == 1 else []
            record["user_files"] = {"rewards.py": str(seed == 0 and bool(changed))}
            truth.spoiled = warned
            truth.runs += 1
            sizes = rng.permutation([10**5, 10**6]).tolist()
            for size in sizes if fate == "finished" and rng.random() < 0.1 else sizes[:1]:
                folder = deep_run(
                    out,
                    algo,
                    k=k,
                    seed=seed,
                    score=scores["return"],
                    bias=scores["bias"],
                    late={"visited_bias": scores["bias"]},
                    lines=5,
                    settings={"algo.lr": lr, "algo.replay_size": size},
                    ignored=["algo.replay_size"],
                    **record,
                )
                labels[folder.name] = truth.label
    return truths, labels, changed


def number(text):
    return float(text.replace("−", "-"))


def named_in(text, truths):
    """Return the settings that a piece of text names, or whose algorithm it names."""
    whole = "AC-TD3 (averaged" in text
    return [
        truth
        for label, truth in truths.items()
        if re.search(rf"(?<!AC-){re.escape(label)}(?!\d)", text) or (whole and truth.k)
    ]


def check_runs_are_counted_once(study, truths, labels):
    counted = [run.folder.name for run in study.used] + [each.run for each in study.left_out]
    assert sorted(counted) == sorted(labels)
    assert {run.folder.name: s.label for s in study.settings for run in s.runs} == labels
    section = deep_section(study.tasks["deep"])
    table = section.tables[0]
    for row in (dict(zip(table.columns, row, strict=True)) for row in table.rows):
        truth = truths[row["Setting"]]
        assert row["Seeds"] == len(truth.scores["return"])
        assert row["Mean"].value == approx(truth.mean("return"))
        assert row.get("Failed", 0) == truth.failures.total()
        assert (row.get("Visited bias") is None) == truth.spoiled


def check_table(table, score, truths):
    for row in table.rows:
        a, b = truths[row[0]], truths[row[1]]
        seeds = a.scores[score].keys() & b.scores[score].keys()
        assert row[-3:] == approx([a.mean(score, seeds), b.mean(score, seeds), len(seeds)])
        assert score == "return" or not (a.spoiled or b.spoiled)


def check_verdict(paragraph, table, score, truths):
    """Check a verdict against the truth, and its winner against the table beside it."""
    judged = [truth for truth in truths.values() if truth.is_judged(score)]
    sign = 1 if score == "return" else -1
    top = [t for t in judged if sign * t.level[score] == max(sign * t.level[score] for t in judged)]
    sentence = paragraph.split(". ")[0]
    claim, _, failed = sentence.partition("; however, ")
    counts = re.findall(rf"(\d+) of (\d+) runs of (.+?) ({'|'.join(FAILURES.values())})", failed)
    assert sorted(counts) == sorted(
        (str(count), str(truth.runs), truth.label, how)
        for truth in truths.values()
        for how, count in truth.failures.items()
    )
    for pilot in (truth for truth in truths.values() if len(truth.scores[score]) < 5):
        if len(judged) > 1 and not (score == "bias" and pilot.spoiled):
            assert f"{pilot.label} ({len(pilot.scores[score])})" in paragraph
            _, _, ahead = paragraph.partition("So far, ")
            if sign * pilot.level[score] > sign * top[0].level[score]:
                assert pilot in named_in(ahead.partition(" ahead of ")[0], truths)
    if winner := re.match(r"(.+?) is (best|the least biased):", claim):
        assert truths[winner[1]] in top
        beaten = {row[1] for row in table.rows if row[0] == winner[1] and (row[3] or 1) < 0.05}
        assert beaten >= {truth.label for truth in judged} - {winner[1]}
    elif len(judged) > 1:
        assert len(top) > 1
        sides = re.split(r" each beat | beats | less biased than ", claim)
        is_settled = "p < 0.05" in claim
        assert is_settled or len(top) == len(judged)
        if is_settled:
            winners, losers = ([t for t in named_in(x, truths) if t in judged] for x in sides)
            assert winners and losers
            for a, b in product(winners, losers):
                assert sign * a.level[score] >= sign * b.level[score]
    if len(judged) > 1 and "averaged" not in claim:
        assert all(truth in judged for truth in named_in(claim, truths))


def check_effect(paragraph, truths):
    heading, *points = paragraph.split("\n• ")
    key, fixed, first, last = re.fullmatch(
        r"What (\w+) did to AC-TD3 (\S+), from (\S+) to (\S+):", heading
    ).groups()
    pairs = [(end, fixed) if key == "K" else (fixed, end) for end in (first, last)]
    start, end = (truths[f"AC-TD3 {k} {lr}"] for k, lr in pairs)
    assert key == "K" or "target" not in paragraph
    for score in STEP:
        told = [point for point in points if f"he {score} " in point]
        assert len(told) == (0 if score == "bias" and (start.spoiled or end.spoiled) else 1)
        for point in told:
            seeds = start.scores[score].keys() & end.scores[score].keys()
            ends = start.mean(score, seeds), end.mean(score, seeds)
            found = re.search(rf"from {NUMBER} to {NUMBER}(?:, a change of {NUMBER})?", point)
            assert [number(found[1]), number(found[2])] == approx(ends, abs=0.051)
            assert ("too few seeds" in point) == (len(seeds) < 5)
            if len(seeds) >= 5:
                assert number(found[3]) == approx(ends[1] - ends[0], abs=0.051)
                gap = end.level[score] - start.level[score]
                assert not gap or ("rose" if gap > 0 else "fell") in point


@pytest.mark.parametrize("seed", range(10))
def test_every_sentence_agrees_with_its_table_and_with_the_truth(tmp_path, seed):
    truths, labels, changed = write_sweep(tmp_path, np.random.default_rng(seed))
    study = arrange(*read_runs(tmp_path))
    check_runs_are_counted_once(study, truths, labels)

    section = task_section(study.tasks["deep"][0])
    tables = {table.name: table for table in section.tables}
    on_return, on_bias = tables["comparisons-ant"], tables["comparisons-of-bias-ant"]
    check_table(on_return, "return", truths)
    check_table(on_bias, "bias", truths)
    check_verdict(section.verdict[0], on_return, "return", truths)
    if sum(truth.is_judged("bias") for truth in truths.values()) > 1:
        check_verdict(section.verdict[1], on_bias, "bias", truths)
    assert re.findall(r"(\S+) changed between", section.verdict[0]) == changed
    any_spoiled = any(truth.spoiled for truth in truths.values())
    assert ("no truth" in " ".join(section.cautions)) == any_spoiled

    effects = [paragraph for paragraph in section.details if paragraph.startswith("What")]
    assert len(effects) == 4
    for paragraph in effects:
        check_effect(paragraph, truths)
