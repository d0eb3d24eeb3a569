import json
import os
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from ionchan import ComputationError, InputError
from ionchan.base.cores import thread_count
from ionchan.base.job import Job
from ionchan.base.parallel import Checkpoint, Workers, collect, run_tasks


def run(task, count, *, seed=1, jobs=1, checkpoint=None, progress=False):
    return collect(task, count, Job(progress, jobs), "Draws", seed=seed, checkpoint=checkpoint)


def expected(count, seed=1):
    children = np.random.SeedSequence(seed).spawn(count)
    return [{"draw": np.random.default_rng(child).random()} for child in children]


@pytest.fixture
def draw():
    """A task that lists the numbers that it ran, if it ran in this process."""

    def task(index, rng):
        task.ran.append(index)
        return {"draw": rng.random()}

    task.ran = []
    return task


@pytest.fixture
def saved(tmp_path):
    return Checkpoint(tmp_path / "run" / "saved.jsonl", {"dwells": 100, "ways": ("a", "b")})


@pytest.mark.parametrize("jobs", [1, 2])
def test_results_depend_on_the_seed_alone(draw, jobs):
    assert run(draw, 9, seed=5, jobs=jobs) == expected(9, seed=5)


def test_processes_share_out_the_cores(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "4096")
    results = run(lambda *_: {"threads": thread_count(), "process": os.getpid()}, 4, jobs=2)
    assert all(result["process"] != os.getpid() for result in results)
    assert all(result["threads"] <= max(1, os.cpu_count() // 2) for result in results)


def test_a_law_of_the_users_own_reaches_the_processes(own_law_task):
    assert run(own_law_task, 3, jobs=2) == run(own_law_task, 3)


def test_an_error_in_a_task_arrives_as_itself():
    def task(index, rng):
        raise InputError("no such ligand")

    with pytest.raises(InputError, match="no such ligand"):
        run(task, 3, jobs=2)


def test_stopping_early_is_quiet(draw, recwarn):
    tasks = run_tasks(draw, 50, seed=1, workers=Workers(2))
    next(tasks)
    tasks.close()
    assert not recwarn.list


def test_a_killed_process_is_reported():
    with pytest.raises(ComputationError, match="fewer jobs"):
        run(lambda *_: os._exit(1), 2, jobs=2)


def test_work_that_cannot_travel_is_refused():
    lock = threading.Lock()
    with pytest.raises(InputError, match="jobs=1"):
        run(lambda *_: {"locked": lock.locked()}, 2, jobs=2)


@pytest.mark.parametrize("settings", [{"jobs": 0}, {"jobs": 1.5}, {"scheduler": " "}])
def test_bad_workers_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Workers(**settings)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_progress_goes_to_standard_error(draw, capsys, progress, shown):
    run(draw, 2, progress=progress)
    out, err = capsys.readouterr()
    assert (out, "Draws" in err) == ("", shown)


def test_a_larger_count_extends_a_run_and_a_smaller_loses_nothing(draw, saved):
    for count in (3, 5, 2, 5):
        assert run(draw, count, checkpoint=saved) == expected(count)
    assert draw.ran == [0, 1, 2, 3, 4]


def test_saved_results_are_the_same_as_fresh_ones(saved):
    def task(index, rng):
        return {"pair": (np.int64(1), np.inf), "array": rng.random(2), "flag": np.True_}

    assert run(task, 2, checkpoint=saved) == run(task, 2, checkpoint=saved) == run(task, 2)


def test_a_write_torn_at_any_byte_is_survived(draw, saved):
    run(draw, 2, checkpoint=saved)
    whole = saved.path.read_bytes()
    for end in range(whole.rindex(b"\n"), len(whole)):
        saved.path.write_bytes(whole[:end])
        draw.ran.clear()
        assert run(draw, 3, checkpoint=saved) == run(draw, 3, checkpoint=saved) == expected(3)
        assert draw.ran == [1, 2]


@pytest.mark.parametrize(
    ("seed", "change", "named"),
    [(2, {}, r"seed \(1 then, 2 now"), (1, {"dwells": 7}, "dwells"), (1, {"new": 0}, "new")],
)
def test_another_run_is_neither_mixed_in_nor_overwritten(draw, saved, seed, change, named):
    run(draw, 2, checkpoint=saved)
    before = saved.path.read_bytes()
    with pytest.raises(InputError, match=f"saved.jsonl: .*{named}"):
        run(draw, 3, seed=seed, checkpoint=Checkpoint(saved.path, saved.identity | change))
    assert saved.path.read_bytes() == before


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"class,duration_s\n", "not a checkpoint"),
        (b"\xff\x00\x81", "not a checkpoint"),
        (b'{"format": "ionchan checkpoint", "format_version": 99, "run": {}}', "newer"),
    ],
)
def test_other_files_are_left_alone(draw, tmp_path, content, message):
    (tmp_path / "mine").write_bytes(content)
    with pytest.raises(InputError, match=message):
        run(draw, 1, checkpoint=Checkpoint(tmp_path / "mine", {}))
    assert (tmp_path / "mine").read_bytes() == content


def test_a_killed_run_resumes(draw, saved):
    script = f"""if True:
        import os, pathlib, time
        from ionchan.base.job import Job
        from ionchan.base.parallel import Checkpoint, collect

        def task(index, rng):
            os.getppid = lambda parent=os.getppid(): parent  # as on Windows
            time.sleep(60 * (index >= 4))
            return dict(draw=rng.random())

        saved = Checkpoint(pathlib.Path({str(saved.path)!r}), {json.dumps(saved.identity)})
        collect(task, 7, Job(False, 2), "", seed=1, checkpoint=saved)
    """
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        while process.poll() is None and not (saved.path.exists() and len(saved.resume(1)) == 4):
            time.sleep(0.05)
        process.kill()
        # The workers hold this pipe open for as long as they live.
        process.communicate(timeout=30)
    assert process.returncode != 0
    assert run(draw, 7, checkpoint=saved) == expected(7)
    assert draw.ran == [4, 5, 6]
