import array
import re
from pathlib import Path

import pytest

import gaggle


def test_a_file_goes_from_its_inputs_to_its_outputs(pool):
    Path("work").mkdir()
    Path("work/base.txt").write_text("10\n")
    Path("work/sums.yaml").write_text(
        "steps:\n"
        "  add: {for: {n: 1..2}, run: 'echo $((n + $(cat base.txt))) > sum-$n', inputs: base.txt, outputs: sum-$n}\n"
        "  join: {run: 'cat sum-* | tee all', inputs: sum-*, outputs: all}\n"
    )
    job = pool.submit(Path("work/sums.yaml"))
    status = job.wait()
    assert (status.name, status.state, status.tasks.done, status.tasks.total) == ("sums", "done", 3, 3)
    assert [step.name for step in status.steps] == ["add", "join"]
    assert status.submitted <= status.finished
    assert job.get("-out", logs=True) == Path("-out").absolute()
    assert Path("-out/all").read_text() == Path("-out/logs/join/0.out").read_text() == "11\n12\n"
    assert job.get() == Path("results").absolute()
    (second,) = job.tasks("add", 1)
    assert (second.id, second.vars, second.exit_code) == (f"{job.id}/add/1", {"n": "2"}, 0)
    assert second.outputs == ("sum-2",)
    with pytest.raises(gaggle.InputError, match="an index needs a step"):
        job.logs(index=0)


@pytest.mark.parametrize(
    ("name", "text", "args"),
    [
        ("-job.sub", "executable = /bin/echo\ntransfer_executable = false\narguments = --hi\nqueue\n", []),
        ("job.sh", '#!/bin/sh\n#SBATCH --output=/dev/null\necho "$1" > said\n', ["--hi"]),
    ],
)
def test_other_formats_are_read(pool, name, text, args):
    Path(name).write_text(text)
    job = pool.submit(name, args=args)
    job.wait()
    assert (Path("said").read_text() if args else job.logs()) == "--hi\n"


def test_the_values_of_a_dict_reach_the_task_unchanged(pool):
    texts = ["007", "no", "a: b # c", "'\"\\", "two\nlines\t", "é😀\x7f\x85\u2028\ufeff", "#SBATCH -n 2", " ", "null"]
    env = {f"V{n}": text for n, text in enumerate(texts)}
    script = "".join(f'printf "%s|" "${name}"; ' for name in env) + 'printf "$n $rate $file"'
    values = {"n": range(7, 8), "rate": array.array("d", [1e-05]), "file": (Path("a/b"),)}
    job = pool.submit({"run": script, "env": env, "for": values})
    assert job.wait().name == "python"
    assert job.logs() == "|".join(texts) + "|7 1e-05 a/b"


def test_a_dict_runs_in_the_folder_and_environment_of_the_moment(pool, monkeypatch):
    monkeypatch.setenv("SET_LATE", "yes")
    job = pool.submit({"name": "mine", "here": True, "run": "echo $SET_LATE > seen"})
    assert job.wait().name == "mine"
    assert Path("seen").read_text() == "yes\n"


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"steps": {"a": {"run": "true"}, "b": {"run": "true", "cpu": 2}}}, "job['steps']['b']['cpu']: "),
        ({"run": "true", "memory": 5}, "job['memory']: "),
        ({"run": "true", "inputs": ["absent"]}, "job['inputs'][0]: "),
        ({"run": print}, "job['run']: a job cannot hold a builtin_function_or_method"),
        ({"run": "true", "for": {"x": {1, 2}}}, "job['for']['x']: a job cannot hold a set"),
        ({"run": "true", "for": {"x": [float("nan")]}}, "job['for']['x'][0]: "),
        ({"run": "true", "env": {1: "x"}}, "job['env']: the key 1"),
        ({"run": "\udcff"}, "job['run']: "),
        ({}, "job: "),
        ("absent.yaml", "absent.yaml: "),
    ],
)
def test_a_mistake_names_its_place(pool, job, message):
    with pytest.raises(gaggle.InputError, match="^" + re.escape(message)):
        pool.submit(job)


def test_a_mistake_in_a_file_names_its_line(pool):
    Path("job.yaml").write_text("run: 'true'\nretries: often\n")
    with pytest.raises(gaggle.InputError, match=r"^job\.yaml:2: "):
        pool.submit("job.yaml")


def test_warnings_point_at_the_caller(pool):
    first = pool.submit({"run": "true"}, key="once")
    with pytest.warns(gaggle.GaggleWarning, match="nothing new was queued") as caught:
        again = pool.submit({"run": "true"}, key="once")
    assert again.id == first.id
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(gaggle.GaggleWarning, match=r"^job\['for'\]\['n'\]: .* is taken as text"):
        pool.submit({"run": "true $n", "for": {"n": ["1-100"]}}).wait()


def test_a_job_can_be_found_again(pool):
    job = pool.submit({"run": "true"}, name="again")
    with gaggle.Pool(pool.token) as other:
        assert other.job(job.id).wait().name == "again"
        assert other.job("last").id == other.jobs()[-1].id == job.id
        with pytest.raises(gaggle.InputError, match="99999"):
            other.job(99999)
    with pytest.raises(gaggle.PoolError, match="closed"):
        other.jobs()
