import importlib.metadata
import os
import platform
import re
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
# The tests have a home folder of their own, and Go's caches are in the real one.
BUILD_ENVIRONMENT = dict(os.environ)


@pytest.fixture
def wheel():
    return Path(os.environ["GAGGLE_WHEEL"])


def test_the_wheel_is_for_this_platform_and_typed(wheel):
    machine = platform.machine()
    assert wheel.name.endswith(f"-py3-none-manylinux2014_{machine}.musllinux_1_1_{machine}.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert "gaggle/py.typed" in archive.namelist()
        assert b"CGO_ENABLED=0" in archive.read("gaggle/bin/gaggle")


def test_the_wheel_runs_the_manuals_example_without_go(wheel, tmp_path):
    venv = tmp_path / "a venv"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    pip = [sys.executable, "-m", "pip", "--python", venv / "bin/python", "--disable-pip-version-check"]
    subprocess.run([*pip, "install", "--quiet", "--no-index", wheel], check=True)
    # All that PATH offers is another program of the same name.
    Path("decoy").mkdir()
    Path("decoy/gaggle").write_text("#!/bin/sh\nexit 99\n")
    Path("decoy/gaggle").chmod(0o755)
    bare = {"PATH": str(tmp_path / "decoy"), "HOME": str(tmp_path)}

    printed = subprocess.check_output([venv / "bin/gaggle", "version"], env=bare, text=True)
    assert printed.startswith(f"gaggle v{importlib.metadata.version('gaggle-sched')},")
    example = re.search(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)[1]
    assert subprocess.check_output([venv / "bin/python", "-c", example], env=bare, text=True) == "1\n4\n9\n\n"
    assert Path("results/square-3.txt").read_text() == "9\n"


def test_the_sdist_holds_all_that_the_build_reads(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "sdist", "--directory", tmp_path]
    subprocess.run(build, cwd=ROOT, env=BUILD_ENVIRONMENT, check=True)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        held = {ROOT / name.partition("/")[2] for name in archive.getnames()}

    files = "{{range .GoFiles}}{{$.Dir}}/{{.}}\n{{end}}{{range .EmbedFiles}}{{$.Dir}}/{{.}}\n{{end}}"
    listing = ["go", "list", "-deps", "-f", "{{if and .Module .Module.Main}}" + files + "{{end}}", "./cmd/gaggle"]
    sources = subprocess.check_output(listing, cwd=ROOT, env={**BUILD_ENVIRONMENT, "CGO_ENABLED": "0"}, text=True)
    needed = {Path(line).resolve() for line in sources.splitlines() if line}
    assert ROOT / "cmd/gaggle/main.go" in needed
    needed |= {ROOT / "go.mod", ROOT / "go.sum", *ROOT.glob("python/*.py"), *ROOT.glob("python/gaggle/*.py")}
    assert needed - held == set()
    assert ROOT / "python/gaggle/bin/gaggle" not in held
