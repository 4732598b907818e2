"""Build hooks: one finds the version, and the other builds the Go program into the wheel."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface

RELEASE_VARIABLE = "github.com/gaggle-sched/gaggle/internal/version.release"
MACHINES = {"amd64": "x86_64", "arm64": "aarch64", "ppc64le": "ppc64le", "s390x": "s390x"}


class VersionHook(MetadataHookInterface):
    """Sets the version of a checkout. An sdist has its own in PKG-INFO, which hatchling prefers."""

    def update(self, metadata: dict[str, Any]) -> None:
        metadata["version"] = os.environ.get("GAGGLE_VERSION", "").removeprefix("v") or commit_version(Path(self.root))


def commit_version(root: Path) -> str:
    """Return a version that grows with each commit, so that pip sees a later one as an upgrade."""
    if not (root / ".git").exists() or not shutil.which("git"):
        return "0.dev0+unknown"
    log = ["git", "log", "-1", "--no-show-signature", "--format=%cd+g%h", "--date=format-local:%Y%m%d%H%M%S"]
    commit = subprocess.run(log, cwd=root, env={**os.environ, "TZ": "UTC"}, capture_output=True, text=True, check=False)
    return "0.dev" + (commit.stdout.strip() or "0+unknown")


class ProgramHook(BuildHookInterface):  # type: ignore[type-arg]  # its parameters differ between hatchling's releases
    """Builds the static program for this machine, or for $GOARCH."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if platform_is_foreign():
            sys.exit("gaggle runs only on Linux. To build a wheel for Linux here, set GOOS=linux.")
        if not shutil.which("go"):
            sys.exit("Building gaggle needs Go 1.26, and there is no `go` on PATH. Install Go, or a built wheel.")
        architecture = self.go("env", "GOARCH")
        if architecture not in MACHINES:
            sys.exit(f"gaggle has no wheel for {architecture}: set GOARCH to one of {', '.join(MACHINES)}.")

        self.scratch = tempfile.TemporaryDirectory(prefix="gaggle-wheel-")
        if version == "editable":
            program = Path(self.root, "python/gaggle/bin/gaggle")
        else:
            program = Path(self.scratch.name, "gaggle")
            build_data["force_include"][str(program)] = "gaggle/bin/gaggle"
        link = f"-ldflags=-s -w -X {RELEASE_VARIABLE}=v{self.metadata.version}"
        self.go("build", "-buildvcs=false", link, "-o", str(program), "./cmd/gaggle")

        # The program uses no C library, so it suits both families of Linux.
        machine = MACHINES[architecture]
        build_data["tag"] = f"py3-none-manylinux2014_{machine}.musllinux_1_1_{machine}"
        build_data["pure_python"] = False

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()

    def go(self, *arguments: str) -> str:
        # The wheel's tag promises every processor of its kind, whatever the builder's own settings are.
        settings = {"CGO_ENABLED": "0", "GOOS": "linux", "GOAMD64": "v1", "GOARM64": "v8.0", "GOWORK": "off"}
        command = ["go", *arguments]
        done = subprocess.run(
            command, cwd=self.root, env={**os.environ, **settings}, stdout=subprocess.PIPE, check=False
        )
        if done.returncode != 0:
            sys.exit(f"`go {arguments[0]}` failed, as it says above. Building gaggle needs Go 1.26 or later.")
        return done.stdout.decode().strip()


def platform_is_foreign() -> bool:
    return os.environ.get("GOOS", sys.platform) != "linux"
