import itertools
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import gaggle

NEVER = "2199-01-01T00:00:00Z"


def test_a_failure_says_which_tasks_and_why_and_can_be_retried(pool):
    script = r'[ $n = 1 -o -e mended ] && exit; printf "bad \033[2Jinput\377\n" >&2; exit 7'
    job = pool.submit({"here": True, "for": {"n": range(1, 4)}, "run": script})
    with pytest.raises(gaggle.JobFailed) as caught:
        job.wait()
    failed = pickle.loads(pickle.dumps(caught.value))
    assert [(task.vars["n"], task.exit_code) for task in failed.tasks] == [("2", 7), ("3", 7)]
    (failure,) = failed.status.steps[0].failures
    assert "7" in failure.reason
    assert f"failed: 1 done, 2 failed\n  {failure.sample} and 1 more: {failure.reason}\n    n=" in str(failed)
    assert str(failed).endswith(r"| bad \x1b[2Jinput\xff")
    assert job.logs(index=1, stderr=True) == "bad \x1b[2Jinput\\xff\n"
    with pytest.warns(gaggle.GaggleWarning, match="not complete"):
        job.get()

    Path("mended").touch()
    assert job.retry() == 2
    assert job.wait().tasks.done == 3


def test_controls_act_on_the_selected_tasks_and_lists_come_in_pages(pool):
    job = pool.submit({"for": {"n": range(2500)}, "run": "true $n", "not_before": NEVER})
    assert job.why()[0].cause == "not_before"
    assert job.hold("main", range(10, 20)) == 10
    assert job.release(index=19) == 1
    assert [task.index for task in job.tasks(state="held")] == list(range(10, 19))
    assert job.set_priority(-3, index=0) == 1
    assert [task.priority for task in job.tasks(index=range(2))] == [-3, 0]
    assert [task.index for task in job.tasks()] == list(range(2500))
    for step, index in [("", None), ("main/3", None), (3, None), (None, range(0)), (None, range(0, 9, 2)), (None, -1)]:
        with pytest.raises(gaggle.InputError):
            job.cancel(step, index)
    with pytest.raises(gaggle.InputError, match="absent"):
        job.cancel("absent")
    with pytest.raises(gaggle.InputError, match="finished"):
        next(job.tasks(state="finished"))

    tasks = job.tasks()
    assert next(tasks).state != "cancelled"
    assert job.cancel() == 2500
    assert next(itertools.islice(tasks, 2000, None)).state == "cancelled", "a later page was fetched too soon"
    with pytest.raises(gaggle.JobFailed, match="was cancelled"):
        job.wait()
    job.purge()
    with pytest.raises(gaggle.InputError):
        job.status()


def test_results_can_be_reviewed(pool):
    job = pool.submit({"run": "true"}, review=True)
    assert job.wait().review == "pending"
    assert job.reject() == 1
    assert job.retry() == 1
    job.wait()
    job.accept()
    assert job.status().review == "accepted"


def test_a_running_task_can_be_moved(endless, eventually):
    eventually(lambda: endless.status().tasks.running)
    assert endless.migrate() == 1


@pytest.mark.parametrize("seconds", [0, 0.2])
def test_a_timeout_leaves_the_job_running(endless, seconds):
    with pytest.raises(TimeoutError, match=f"job {endless.id} has not ended"):
        endless.wait(seconds)
    assert endless.status().state == "active"


def test_ctrl_c_ends_a_wait_and_nothing_else(spawn):
    script = """
import gaggle, os, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
with gaggle.Pool.local(pilots=1) as pool:
    job = pool.submit({"run": "sleep 1000"})
    try:
        threading.Timer(0.2, os.killpg, (0, signal.SIGINT)).start()  # as a terminal and Jupyter do
        job.wait()
    except KeyboardInterrupt:
        print(job.status().state, job.cancel(), pool.submit({"run": "true"}).wait().state)
"""
    process = spawn(sys.executable, "-c", script, stdout=subprocess.PIPE, start_new_session=True)
    assert process.stdout.read() == "active 1 done\n"


def test_a_wait_for_what_a_local_pool_cannot_run_ends(pool, capsys):
    with pytest.warns(gaggle.GaggleWarning, match="no live pilot can run"):
        job = pool.submit({"run": "true", "cpus": 64})
    with pytest.raises(gaggle.PoolError, match=r"cannot end on this local pool.*64"):
        job.wait()
    assert capsys.readouterr().err.count(f"task {job.id}/main/0 is ready") == 1
    job.cancel()
