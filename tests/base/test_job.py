import pickle
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from ionchan.base.errors import InputError
from ionchan.base.job import Cancelled, Job, Progress, Workers, running
from ionchan.base.notices import note, notices_json, restored, warning


@pytest.mark.parametrize("total", [100, None])
def test_a_file_gets_whole_lines_and_few_of_them(capsys, total):
    with Job(progress=True).stage("Draws", total) as stage:
        for _ in range(100):
            stage.update()
    out, err = capsys.readouterr()
    assert out == "" and err.startswith("Draws") and err.count("\n") == 1
    assert err.endswith("\n") and "\r" not in err and "\x1b" not in err


def test_a_callback_sees_every_step_and_a_quiet_part_none(capsys):
    seen = []
    job = Job(seen.append)
    with job.stage("Outer", 2) as outer, job.quiet().stage("Inner") as inner:
        inner.update()
        outer.update(detail="half")
    assert seen == [Progress("Outer", 0, 2, ""), Progress("Outer", 1, 2, "half")]
    assert capsys.readouterr().err == ""


def test_a_job_is_cancelled_off_the_main_thread():
    job = Job(lambda progress: progress.done == 3 and job.cancel())
    steps = []

    def work():
        with running(job) as current, current.stage("Counting", 10) as stage:
            for step in range(10):
                stage.update()
                steps.append(step)

    with ThreadPoolExecutor(1) as pool:
        assert isinstance(pool.submit(work).exception(), Cancelled)
    assert steps == [0, 1, 2]


def test_a_swallowed_ctrl_c_is_raised_again(ctrl_c):
    with running(None) as job:
        with suppress(Cancelled):
            ctrl_c()
        with pytest.raises(Cancelled):
            job.quiet().check()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_hosts_own_handler_of_ctrl_c_still_cancels(ctrl_c):
    def host(*_):
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, host)
    with pytest.raises(Cancelled), running(None) as job:
        ctrl_c()
    assert job.cancelled and signal.getsignal(signal.SIGINT) is host


def test_keywords_override_a_job():
    with running(Job(True, workers=3), jobs=2) as job:
        assert (job.progress, job.workers) == (True, Workers(2))
    with pytest.raises(InputError, match="jobs="), running(2):
        pass


def test_a_notice_is_its_text_and_survives_storage():
    notice = warning("at-bound", "alpha is at its bound.", "alpha").about("record 1")
    assert notice == "record 1: alpha is at its bound."
    stored = notices_json([notice], [note("unit", "Times are in ms.")])
    copy, old = restored([str(notice), "An older text."], stored)
    for each in copy, pickle.loads(pickle.dumps(notice)):
        assert (each.code, each.concerns) == ("at-bound", ("record 1", "alpha"))
    assert (old.code, stored[1]["severity"]) == ("other", "note")
