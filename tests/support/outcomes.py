"""What each of acdq's commands must have done, judged by the files and by what it printed."""

import json
import re
from pathlib import Path

import imageio.v3 as iio
from pages import visible_text


def value_of(words, flag, default=None):
    return words[words.index(flag) + 1] if flag in words else default


def settings_in(words):
    return dict(word.lstrip("+").split("=", 1) for word in words if re.match(r"\+*[\w.]+=", word))


def records(folder):
    files = [*Path(folder).glob("run.json"), *Path(folder).glob("*/run.json")]
    assert files, f"no runs in {folder}"
    return {file.parent: json.loads(file.read_text()) for file in files}


def launch(words, output):
    given = settings_in(words)
    if "dry_run" in given:
        assert re.search(r"Dry run of 1 run: 1 (to start|already finished)", output)
        assert given["dry_run"] == "list" or "core" in output
        return
    assert "1 finished" in output
    runs = records(given.get("out", "runs"))
    named = [folder for folder in runs if folder.name in output]
    assert len(named) == 1, output
    record = runs[named[0]]
    assert record["status"] == "finished" and record["summary"]
    for group in {"algo", "env", "estimator"} & given.keys():
        assert record[group] in given[group].split(",")
    last_line = json.loads((named[0] / "metrics.jsonl").read_text().splitlines()[-1])
    assert last_line["step"] == record["steps"]
    assert (named[0] / "checkpoint.pt").exists()


def status(words, output):
    truth = {folder.name: record["status"] for folder, record in records(words[1]).items()}
    if "--json" in words:
        assert {row["run"]: row["status"] for row in json.loads(output)} == truth
    else:
        assert all(re.search(rf"{re.escape(name)} +{truth[name]}", output) for name in truth)


def report(words, output):
    to = Path(value_of(words, "--to", f"{words[1]}/report"))
    assert str(to / "index.html") in output
    assert list(to.rglob("*.pdf")) and list(to.rglob("*.csv"))
    text = re.sub(r"[\W_]", "", visible_text(to / "index.html").lower())
    for record in records(words[1]).values():
        task = record["settings"].get("env.id", record["env"]).rpartition(":")[2]
        assert re.sub(r"[\W_]", "", task.lower()) in text


def probe(words, output):
    values = [value for listed in settings_in(words).values() for value in listed.split(",")]
    if "--json" in words:
        assert all("target_lift" in row for row in json.loads(output))
    assert "lift" in output and all(value in output for value in values)


def play(words, output):
    assert re.search(r"return -?\d", output.lower()), output
    assert f"{value_of(words, '--episodes', 10)} episodes" in output
    if video := value_of(words, "--video"):
        assert len(iio.imread(video, index=None)) > 1


def tune(words, output):
    best = Path(settings_in(words).get("out", "runs"), "best.yaml")
    assert str(best) in output and "algo" in best.read_text()


def trim(words, output):
    assert "Dropped the kept state of 1 of" in output
    assert not list(Path(words[1]).glob("*/state.pt"))


def cancel(words, output):
    assert "Nothing is queued or running" in output


def sync(words, output):
    assert "1 uploaded" in output


def dashboard(words, output):
    assert re.search(r"http://127\.0\.0\.1:\d+/\S+\?nw=", output), output


def tensorboard(words, output):
    assert list(Path(value_of(words, "--to")).rglob("*tfevents*"))


def rerun(words, output):
    (original,) = records(words[1]).values()
    (repeated,) = records(value_of(words, "--to")).values()
    assert repeated["summary"] == original["summary"]
