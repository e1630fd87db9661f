import os
import subprocess

import numpy as np
import pytest

from atlas.errors import InputError, RunError
from atlas.execution.cluster import open_runner
from atlas.execution.tasks import InputFile, Task
from tests.execution import toy_tasks as toy
from tests.execution.processes import python
from tests.execution.toy_tasks import Recorder, add, rounds


def compute(folder, *tasks):
    """In a run of its own: the tasks' results, and the tasks that had to run."""
    recorder = Recorder()
    with open_runner(folder, workers=1, progress=recorder) as runner:
        return runner.compute(tasks), recorder.done


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {"deleted": os.unlink, "truncated": lambda path: os.truncate(path, 900), "corrupt": flip_a_byte}


def test_only_what_is_missing_runs(tmp_path):
    (mean,), done = compute(tmp_path, rounds(2)[-1])
    assert (mean["value"][0], len(done)) == (12, 9)
    assert compute(tmp_path, rounds(2)[-1])[1] == []
    (mean,), done = compute(tmp_path, rounds(3)[-1])
    assert (mean["value"][0], len(done)) == (39, 4)


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("wanted", [2, 3])
def test_a_damaged_result_is_redone(tmp_path, damage, wanted):
    means = rounds(3)
    (mean,), _ = compute(tmp_path, means[2])
    DAMAGE[damage](mean.path)
    (mean,), done = compute(tmp_path, means[wanted])
    assert mean["value"].tolist() == [{2: 12, 3: 39}[wanted]] * 4096
    assert done[0].key == means[2].key and len(done) == {2: 1, 3: 5}[wanted]


def test_a_result_that_vanishes_mid_run_is_redone(tmp_path):
    first = Task(add, 5)
    (result,), done = compute(tmp_path, Task(toy.add_later, 1, first, Task(toy.delete, first)))
    assert result["value"][0] == 6
    assert done.count(first) == 2


def lose_and_read(result):
    result.path.unlink()
    return dict(result)


def test_a_result_that_always_vanishes_ends_the_run(tmp_path):
    with pytest.raises(RunError, match="lost each time"):
        compute(tmp_path, Task(lose_and_read, Task(add, 5)))


def test_a_changed_input_redoes_only_what_depends_on_it(tmp_path):
    files = [tmp_path / "a", tmp_path / "b"]
    for text, path in enumerate(files):
        path.write_text(str(text))
    compute(tmp_path, *(Task(toy.read, InputFile(path)) for path in files))
    files[1].write_text("changed")
    results, done = compute(tmp_path, *(Task(toy.read, InputFile(path)) for path in files))
    assert ([result["text"] for result in results], len(done)) == (["0", "changed"], 1)


def test_an_input_that_changes_under_a_task_stores_nothing(tmp_path):
    (tmp_path / "a").write_text("a")
    with pytest.raises(RunError, match="changed or vanished"):
        compute(tmp_path, Task(toy.rewrite, InputFile(tmp_path / "a")))
    assert not list(tmp_path.rglob("*.npz"))


def test_pruning_spares_live_and_kept_results_and_other_peoples_files(tmp_path):
    means = rounds(2)
    stale, summary = Task(add, 7, keep=True), Task(add, 0, means[1], keep=True)
    (result,), _ = compute(tmp_path, stale)
    theirs = [tmp_path / "notes.txt", result.path.with_name("mine.npz")]
    for path in theirs:
        path.touch()
    with open_runner(tmp_path, workers=1) as runner:
        runner.compute([summary, means[2]])
        runner.prune([means[2]])
        assert [runner.has(task) for task in (*means, summary, stale)] == [False, False, True, True, True]
        runner.prune([means[2]], final=True)
        assert [runner.has(task) for task in (means[2], summary, stale)] == [True, True, False]
    assert all(path.exists() for path in theirs)
    assert len(list(tmp_path.rglob("*.npz"))) == 3
    assert len(compute(tmp_path, rounds(3)[-1])[1]) == 4


def count_results(result):
    return {"value": np.array([len(list(result.path.parent.glob("*.npz")))])}


def test_a_transient_result_lasts_until_its_last_use_and_is_used_up_before_more_are_made(tmp_path):
    shared = Task(add, 1, transient=True)
    results, done = compute(tmp_path / "shared", Task(add, 2, shared), Task(add, 3, shared))
    assert [result["value"][0] for result in results] == [3, 4] and done.count(shared) == 1
    assert len(list((tmp_path / "shared").rglob("*.npz"))) == 2
    users = [Task(count_results, Task(add, n, transient=True, cost=9)) for n in range(3)]
    assert sorted(result["value"][0] for result in compute(tmp_path / "many", *users)[0]) == [1, 2, 3]


def test_uncached_tasks_run_every_time(tmp_path):
    target = tmp_path / "value.txt"
    with open_runner(None, workers=1) as runner:
        for _ in range(2):
            assert runner.run([Task(toy.write, target, Task(add, 3))]) == ["value.txt"]
            assert target.read_text() == "3.0"
            target.unlink()


def test_a_fault_names_its_task(tmp_path):
    with pytest.raises(ValueError, match=r"Adding \(scan 7\)"):
        compute(tmp_path, Task(add, "x", stage="Adding", label="scan 7"))


def test_a_living_run_blocks_the_folder_and_a_killed_one_does_not(tmp_path):
    code = (
        "import sys; from atlas.execution.cluster import open_runner\n"
        "with open_runner(sys.argv[1], workers=1): print('holding', flush=True); input()"
    )
    with python("-c", code, tmp_path, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        assert first.stdout.readline() == "holding\n"
        half_written = tmp_path / "results-v1" / f".tmp-1-{'0' * 32}.npz"
        half_written.touch()
        with pytest.raises(InputError, match="Another run"):
            compute(tmp_path)
        assert half_written.exists()
    compute(tmp_path)
    assert not list(half_written.parent.iterdir())


def test_bad_options_are_refused(tmp_path):
    (tmp_path / "file").touch()
    for folder, options, message in [
        ("file/work", {}, "Cannot make the folder"),
        ("work", {"workers": 0}, "at least 1"),
        ("work", {"device": "gpu"}, "auto, cpu, cuda"),
    ]:
        with pytest.raises(InputError, match=message), open_runner(tmp_path / folder, **options):
            pass


def test_a_spent_result_goes_once_used_and_a_higher_wave_goes_first(tmp_path):
    progress = toy.Recorder()
    with open_runner(tmp_path, workers=1, progress=progress) as runner:
        runner.compute([old := Task(toy.add, 1)])
        long, urgent = Task(toy.add, 2, old, cost=50), Task(toy.add, 3, old, wave=1)
        results = runner.compute([long, urgent], spent=[old, long])
        assert [result["value"][0] for result in results] == [3, 4]
        assert progress.done == [old, urgent, long]
        assert not runner.has(old) and runner.has(long)
