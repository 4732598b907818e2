"""The tests run against the installed wheel: scripts/test-python builds and installs it."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

import gaggle

PATIENCE_SECONDS = 180


@pytest.fixture(scope="session", autouse=True)
def _own_home(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            setting = name.startswith(("XDG_", "BEARER_TOKEN", "GAGGLE_TOKEN", "JUPYTER", "IPYTHON"))
            if setting or name.upper().endswith("_PROXY"):
                patch.delenv(name)
        patch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
        yield


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def pool(_own_home):
    with gaggle.Pool.local(pilots=2, cpus=1) as shared:
        yield shared


@pytest.fixture
def endless(pool):
    """A job whose one task runs until the test ends."""
    job = pool.submit({"run": "sleep 1000"})
    yield job
    job.cancel()


@pytest.fixture(scope="session")
def command():
    """The `gaggle` that pip installed."""
    return str(Path(sys.executable).with_name("gaggle"))


@pytest.fixture(scope="session")
def eventually():
    def wait_for(condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (result := condition()):
            assert time.monotonic() < deadline, "the condition never held"
            time.sleep(0.05)
        return result

    return wait_for


@pytest.fixture
def spawn():
    """Starts processes, and kills those that are left when the test ends."""
    started = []

    def start(*argv, **options):
        started.append(subprocess.Popen(argv, text=True, **options))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture(scope="session")
def descendants():
    """Lists the processes below one, with their command lines."""

    def below(root):
        parents, commands = {}, {}
        for folder in Path("/proc").glob("[0-9]*"):
            try:
                parent = int((folder / "stat").read_bytes().rpartition(b")")[2].split()[1])
                commands[int(folder.name)] = os.fsdecode((folder / "cmdline").read_bytes()).replace("\0", " ")
                parents[int(folder.name)] = parent
            except OSError:
                continue
        found = [root]
        for ancestor in found:
            found += [pid for pid, parent in parents.items() if parent == ancestor]
        return {pid: commands[pid] for pid in found[1:]}

    return below
