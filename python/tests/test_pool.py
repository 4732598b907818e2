import base64
import contextlib
import json
import multiprocessing
import os
import shutil
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import gaggle


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[0] != b"Z"
    except OSError:
        return False


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    (tmp_path / "gaggle").mkdir()
    return tmp_path / "gaggle"


def test_a_token_is_found_as_the_commands_find_it(pool, config, monkeypatch):
    with pytest.raises(gaggle.InputError, match=r"no token.*gaggle login"):
        gaggle.Pool()
    shutil.copy(pool.token, config / "token")
    assert gaggle.Pool().token == str(config / "token")

    # This one went through a Windows shell.
    Path("named").write_text(Path(pool.token).read_text(), encoding="utf-16")
    monkeypatch.setenv("GAGGLE_TOKEN_FILE", "named")
    with gaggle.Pool() as named:
        assert named.token == str(Path("named").absolute())
        monkeypatch.chdir("/")
        monkeypatch.setenv("GAGGLE_TOKEN_FILE", "absent")
        assert named.submit({"run": "true"}).wait().state == "done"
    with pytest.raises(gaggle.InputError, match="absent"):
        gaggle.Pool()


def test_a_login_is_asked_for_its_access_token_at_each_call(pool, config, monkeypatch):
    token = json.loads(Path(pool.token).read_text())
    login = {"replicas": token["replicas"], "ca_sha256": token["ca_sha256"], "issuers": ["https://a.invalid"]}
    (config / "login").write_text(json.dumps({"login_format": 1, **login}))
    monkeypatch.setenv("BEARER_TOKEN_FILE", str(config / "bearer"))
    with gaggle.Pool() as user:
        assert user.token == str(config / "login")
        for issuer in ["https://b.invalid", "https://c.invalid"]:
            claims = base64.urlsafe_b64encode(json.dumps({"iss": issuer}).encode()).decode().rstrip("=")
            (config / "bearer").write_text(f"e30.{claims}.c2ln")
            with pytest.raises(gaggle.PoolError, match=issuer):
                user.jobs()


@pytest.mark.parametrize(("key", "message"), [("ca_sha256", "for another pool"), ("secret", "token")])
def test_a_wrong_token_is_refused(pool, key, message):
    Path("token").write_text(json.dumps({**json.loads(Path(pool.token).read_text()), key: "0" * 64}))
    with gaggle.Pool("token") as other, pytest.raises(gaggle.PoolError, match=message):
        other.jobs()


def test_calls_go_on_through_a_change_of_leader(command, spawn):
    with contextlib.ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
        addresses = [f"127.0.0.1:{listener.getsockname()[1]}" for listener in listeners]
    subprocess.run([command, "queue", "init", "pool", *(f"--replica={each}" for each in addresses)], check=True)
    replicas = {each: spawn(command, "queue", "serve", f"pool/replica-{n}") for n, each in enumerate(addresses)}
    ask = [command, "queue", "status", "--json", "--token=pool/admin.token"]
    leader = json.loads(subprocess.check_output(ask))["leader"]

    with gaggle.Pool("pool/admin.token") as pool, ThreadPoolExecutor() as threads:
        with pytest.warns(gaggle.GaggleWarning, match="no pilots"):
            job = pool.submit({"run": "true"})
        waiting = threads.submit(job.wait, 180)
        replicas.pop(leader).kill()
        assert job.cancel() == 1
        assert isinstance(waiting.exception(), gaggle.JobFailed)

        for replica in replicas.values():
            replica.kill()
            replica.wait()
        with pytest.raises(TimeoutError, match="does not answer"):
            job.wait(0)


def test_threads_and_forks_share_a_pool(pool):
    jobs = [pool.submit({"run": "true"}) for _ in range(2)]

    def ask_often(job):
        assert {job.status().id for _ in range(100)} == {job.id}

    def in_child():
        ask_often(jobs[0])
        pool.close()  # this must leave the parent's pool alone

    child = multiprocessing.get_context("fork").Process(target=in_child)
    child.start()
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(ask_often, jobs * 4))
    child.join()
    assert child.exitcode == 0
    assert pool.submit({"run": "true"}).wait().state == "done"


def test_a_forwarder_that_is_killed_is_replaced(pool, descendants):
    job = pool.submit({"run": "true"})
    job.wait()
    for pid, line in descendants(os.getpid()).items():
        if "helper forward" in line:
            os.kill(pid, signal.SIGKILL)
    assert job.wait().state == "done"


@pytest.mark.parametrize("ending", ["close", "exit", "kill"])
def test_a_local_pool_leaves_nothing_behind(ending, tmp_path, spawn, descendants, eventually):
    script = """
import gaggle, os, sys, time
pool = gaggle.Pool.local(pilots=1)
pool.submit({"run": "setsid sleep 1001 & sleep 1002"})
bystander = os.fork()
if bystander == 0:
    time.sleep(1000)
print(bystander, flush=True)
if input() == "close":
    pool.close()
    os._exit(0)
"""
    (tmp_path / "tmp").mkdir()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = spawn(sys.executable, "-c", script, env={**os.environ, "TMPDIR": str(tmp_path / "tmp")}, **pipes)
    bystander = int(process.stdout.readline())
    try:
        eventually(lambda: "sleep 1001 " in descendants(process.pid).values())
        started = set(descendants(process.pid)) - {bystander}
        if ending == "kill":
            process.kill()
            eventually(lambda: not any(map(is_running, started)))
        else:
            print(ending, file=process.stdin, flush=True)
            assert process.wait() == 0
        assert not any(map(is_running, started))
        assert not list((tmp_path / "tmp").iterdir())
    finally:
        os.kill(bystander, signal.SIGKILL)


@pytest.mark.parametrize("settings", [{"pilots": 0}, {"cpus": 1.5}, {"memory": "much"}])
def test_a_local_pool_refuses_bad_settings(settings):
    with pytest.raises(gaggle.InputError, match=f"for {next(iter(settings))}: "):
        gaggle.Pool.local(**settings)
