import os
import pickle
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import atlas
from atlas.execution import tasks
from atlas.execution.tasks import InputFile, Task, upstream
from atlas.recipe.model import ClusterSettings, Recipe
from tests.execution.processes import python
from tests.execution.toy_tasks import add, read, rounds


@dataclass(frozen=True)
class Pair:
    first: object
    second: object = None


def test_different_arguments_give_different_keys():
    ramp = np.arange(6)
    values = [
        *(None, 1, 1.0, True, "1", b"1", Path("1"), add, read, Task(add, 1), Task(add, 2)),
        *([], [[]], [1, [2]], [[1], 2], ["ab", "c"], ["a", "bc"], {1, 2}),
        *({"a": 1, "b": 2}, {"b": 2, "a": 1}, Pair(1, 2), Pair(2, 1), Recipe(), Recipe(rounds=9)),
        *(
            ramp,
            ramp.reshape(2, 3),
            ramp.reshape(3, 2).T,
            ramp.view(float),
            np.arange(9999),
            np.arange(9999) % 9998,
        ),
    ]
    assert len({Task(add, value).key for value in values}) == len(values)


def test_the_key_depends_on_the_function_and_the_code_but_not_on_presentation(monkeypatch):
    key = Task(add, 1).key
    assert Task(add, np.int64(1), stage="Other", label="scan", cost=5).key == key
    assert Task(read, 1).key != key
    monkeypatch.setattr(tasks, "code_digest", lambda: "other")
    assert Task(add, 1).key != key


def test_any_change_of_the_source_changes_the_keys(tmp_path):
    shutil.copytree(Path(atlas.__file__).parent, tmp_path / "atlas", ignore=shutil.ignore_patterns("__py*"))
    code = "from atlas.execution.tasks import Task; from os.path import join; print(Task(join, 1).key)"

    def key():
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).strip()

    assert key() == Task(os.path.join, 1).key
    with (tmp_path / "atlas/registration/svffd.py").open("a") as source:
        source.write("DIFFUSION = 0.5\n")
    assert key() != Task(os.path.join, 1).key


def test_where_a_build_runs_does_not_change_keys():
    assert Task(add, Recipe(cluster=ClusterSettings(queue="slurm"))).key == Task(add, Recipe()).key


def test_another_process_finds_the_same_key():
    code = "from tests.execution.toy_tasks import *; print(Task(add, set('abcdefgh'), rounds(2)).key)"
    with python("-c", code, stdout=subprocess.PIPE) as process:
        assert process.stdout.read().strip() == Task(add, set("abcdefgh"), rounds(2)).key


@pytest.mark.parametrize("value", [object(), lambda: 1, np.array([None]), Path("a").exists])
def test_an_argument_that_cannot_be_described_is_refused(value):
    with pytest.raises(TypeError, match="cannot be a task's argument"):
        Task(add, value)


def test_an_input_counts_by_content(tmp_path):
    path = tmp_path / "scan.nii"
    path.write_text("one")
    key = Task(read, InputFile(path)).key
    moved = path.rename(tmp_path / "moved.nii")
    os.utime(moved, (1000, 1000))
    assert Task(read, InputFile(moved)).key == key
    moved.unlink()
    (tmp_path / "other").write_text("two")
    os.utime((tmp_path / "other").rename(moved), (1000, 1000))  # the same name, size and date
    assert Task(read, InputFile(moved)).key != key


@pytest.mark.parametrize(
    ("named", "other"), [("a.hdr", "a.img"), ("a.b.img.gz", "a.b.hdr.gz"), ("A.HDR", "A.IMG")]
)
def test_both_halves_of_a_pair_count(tmp_path, named, other):
    (tmp_path / named).write_text("half")
    (tmp_path / other).write_text("one")
    before = InputFile(tmp_path / named).digest
    (tmp_path / other).write_text("three")
    assert InputFile(tmp_path / named).digest != before


def test_tasks_and_files_are_replaced_at_any_depth():
    first, second = Task(add, 1), Task(add, 2)
    task = Task(add, [first, (second,)], {"pair": Pair(first, InputFile(__file__))})
    assert task.dependencies == (first, second)
    expected = ([1, (2,)], {"pair": Pair(1, Path(__file__))})
    assert task.arguments(lambda dependency: dependency.args[0]) == expected


def test_a_long_history_is_neither_recursed_into_nor_pickled():
    last = rounds(3000, scans=2)[-1]
    assert len(upstream([last])) == 9001
    with pytest.raises(TypeError, match="whole history"):
        pickle.dumps(last)


@dataclass(frozen=True, eq=False)
class Shared:
    part: object


def test_an_argument_that_was_described_before_keeps_its_key_and_its_dependencies():
    earlier = Task(add, 1)
    shared = Shared([Shared(earlier), np.ones(2)])
    first, again = (Task(add, shared) for _ in range(2))
    assert first.key == again.key == Task(add, Shared([Shared(Task(add, 1)), np.ones(2)])).key
    assert first.dependencies == again.dependencies == (earlier,)
    assert Task(add, Shared([Shared(Task(add, 2)), np.ones(2)])).key != first.key
