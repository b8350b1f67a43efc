"""`--reference`: published curves, in the forms in which people publish them."""

import numpy as np
import pytest
from fake_runs import deep_run
from hypothesis import given
from hypothesis import strategies as st
from reported import reported

from acdq.errors import AcdqError
from acdq.report.load import sheets
from acdq.report.load.arrange import arrange
from acdq.report.load.records import read_runs
from acdq.report.load.reference import add_published


@pytest.fixture
def read(tmp_path):
    """Return a function that writes some files, and reads one argument beside a run on Ant."""
    deep_run(tmp_path / "runs", facts={"action_repeat": 2})

    def read(files, argument=None):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        study, read.notes = arrange(*read_runs(tmp_path / "runs")), []
        add_published([argument or name], study, read.notes)
        return study.all_tasks[0].published

    return read


def points(curve):
    return np.array(curve.seeds).tolist()


LONG = """,exp_name,env_name,seed,metric,env_step,value
0,sac,Ant-v4,0,avg_return,0.0,10
1,sac,Ant-v4,0,avg_return,500.0,90
2,sac,Ant-v4,0,avg_success,500.0,0.5
3,sac,reach,0,avg_return,0.0,30
4,sac,reach,0,avg_return,0.0,nan
5,sac,reach,0,best_return,0.0,30
"""


def test_the_long_form_gives_its_returns_whatever_other_tasks_hold(read):
    (curve,) = read({"a.csv": LONG})
    assert (curve.name, points(curve)) == ("sac", [[[0, 500], [10, 90]]])
    assert "has curves for reach, on which there are no runs" in read.notes[0]
    assert "add ,repeat=N" in read.notes[1]


def test_a_clash_of_metrics_is_named_and_can_be_settled(read):
    files = {"a.csv": LONG + "6,sac,Ant-v4,0,best_return,700,95"}
    with pytest.raises(AcdqError, match="metric has avg_return and best_return for sac on Ant-v4"):
        read(files)
    (curve,) = read(files, "a.csv,metric=best_return,repeat=2,name=SAC (theirs, 2018)")
    assert (curve.name, points(curve)) == ("SAC (theirs, 2018)", [[[350], [95]]])
    assert "repeat" not in " ".join(read.notes)


@pytest.mark.parametrize(
    "path", ["ppo/Ant-v4.csv", "ant/ppo.csv", "ppo_Ant-v3_0.csv", "ppo/Ant-v4/seed_1/progress.csv"]
)
def test_a_path_can_name_the_task_and_the_algorithm(read, path):
    (curve,) = read({path: "step,reward\n5,1"})
    assert curve.name == "ppo" and "are called ppo, after its path" in read.notes[0]


def test_the_files_of_a_folder_are_seeds_and_tasks(read):
    files = {
        f"ppo/{name}.csv": f"step,reward\n5,{n}"
        for n, name in enumerate(["Ant-v4_0", "Ant-v4_1", "ant-run"])
    }
    (curve,) = read(files, "ppo")
    assert points(curve) == [[[5], [0]], [[5], [1]]]
    assert any("has curves for ant-run, on which" in note for note in read.notes)


def test_the_monitor_files_of_one_folder_are_one_runs_training(read, tmp_path):
    files = {
        "0.monitor.csv": '#{"t_start": 1.0, "env_id": "Ant-v5"}\nr,l,t\n12.5,20,0.1\n40,31,0.3\n',
        "1.monitor.csv": '#{"t_start": 1.1, "env_id": "Ant-v5"}\r\nr,l,t,x\r\n7,5,0.1,1\r\n',
    }
    (curve,) = read({f"log/{name}": text for name, text in files.items()}, "log,name=PPO")
    assert points(curve) == [[[20, 25, 56], [12.5, 7, 40]]]
    report = reported(tmp_path / "runs", reference="log/0.monitor.csv,name=PPO")
    assert "PPO (published)" in report.legend("training-return-ant")
    assert "PPO (published)" not in report.legend("return-ant")


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("a.csv,repeat=0", "repeat must be a number above zero"),
        ("a.csv,algo=x", "the options are name, task, metric and repeat"),
        ("c.csv,task=ant", "more than one task"),
        ("a.csv,metric=loss", "one of these: avg_return, avg_success or best_return"),
        ("runs", "holds no CSV file"),
        ("b.csv", "Add ,task=NAME"),
    ],
)
def test_bad_options_are_refused(read, argument, message):
    with pytest.raises(AcdqError, match=message):
        read({"a.csv": LONG, "b.csv": "step,return\n1,1", "c.csv": PLAIN + "Pong,x,1,1"}, argument)


PLAIN = "task,name,step,return\nAnt,Méthode,5000,-0.5\nAnt,Méthode,1000000,1234.25\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("cp1252"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace("\n", "\r").encode("utf-16-le"),
        ("sep=;\r\n" + PLAIN.replace(",", ";").replace(".", ",")).encode(),
        "Figure 5, read off;;;\n\n;;;\nENV; Algorithm ;Steps;Mean return;\n"
        "Ant;Méthode;5.000;−0,5;\n;;;\nANT;méthode;1.000.000;1.234,25;\n".encode(),
        'return,step,name,task\n"1,234.25",1M,Méthode,Ant\n-.5,"5,000",Méthode,Ant\n'.encode(),
    ],
    ids=range(7),
)
def test_a_reference_reads_the_same_however_it_was_saved(read, content):
    (curve,) = read({"a.csv": content})
    assert (curve.task, curve.name) == ("Ant", "Méthode")
    np.testing.assert_array_equal(curve.seeds, [[[5000, 1e6], [-0.5, 1234.25]]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("return,step,task\n#DIV/0!,1,ant", "line 2: the return must be a number"),
        ("PK\x03\x04", "Save it as CSV"),
        ("task,name,step\n", "no column named return"),
        ("task,name,step,return\n", "no rows below its header"),
        ("task,name,step,return,std,se\n", "std and se could each be the spread"),
        ("task;name;step;return\nant;b;1;1.234", "line 2: 1.234 could be 1.234 or 1234"),
        ("task;name;step;return\nant;b;1;1.5\nant;b;2;2,5", "decimal comma on line 3"),
        ("task,name,step,return\nant,b,1,2,5", "line 2: more cells than the header's 4"),
        ("title\ntask,name,step,return\n\nant,b,1,n/a", "line 4: the return must be a number"),
        ("task,name,step,return\nant,b,0.25,1", "the step must be a whole number"),
        ("task,name,step,return\nant,b,1,1\n,b,2,1", "line 3: the task is missing"),
        ("task,name,step,return\nant,b,1,1\nant,b,1,2", "in a column named seed"),
        ("task,name,step,return,spread\nant,b,1,1,-1", "zero or more"),
    ],
)
def test_a_doubtful_reference_gets_a_message_that_names_the_cause(read, text, message):
    with pytest.raises(AcdqError) as error:
        read({"a.csv": text})
    assert message in str(error.value)


def test_a_damaged_encoding_is_not_guessed_at(read):
    with pytest.raises(AcdqError, match="line 4: unknown encoding"):
        read({"a.csv": PLAIN.encode() + b"Ant,\xff,1,1"})


@given(st.integers(-(10**11), 10**11), st.sampled_from([",.", ".,", " ,", "\u202f,", "'."]))
def test_a_number_survives_any_locales_marks(hundredths, marks):
    text = f"{hundredths / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert sheets.number(text, marks[1]) == hundredths / 100
