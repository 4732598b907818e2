"""Runs a command of the program that the package ships, and turns its messages into warnings and exceptions."""

from __future__ import annotations

import subprocess
from collections.abc import Callable, Sequence
from typing import IO

import _gaggle_program

from ._errors import Error, InputError, PoolError, warn

EXIT_JOB_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_QUEUE = 3
WARNING_PREFIX = "warning: "
ERROR_PREFIX = "gaggle: "


def start(arguments: Sequence[str], stdin: int, stdout: int, stderr: int | IO[bytes]) -> subprocess.Popen[bytes]:
    """Start the program in a session of its own, where the Ctrl-C that interrupts one call does not reach it."""
    command = [_gaggle_program.PATH, *arguments]
    try:
        return subprocess.Popen(command, stdin=stdin, stdout=stdout, stderr=stderr, start_new_session=True)
    except OSError as error:
        raise Error(f"cannot run {command[0]}, which pip builds and installs: {error.strerror}") from None


def run(arguments: Sequence[str], stdin: bytes = b"", reword: Callable[[str], str] = str, quiet: bool = False) -> bytes:
    """Run a command in the caller's folder and environment, and return what it printed."""
    with start(arguments, subprocess.PIPE, subprocess.PIPE, subprocess.PIPE) as process:
        try:
            stdout, stderr = process.communicate(stdin)
        except BaseException:
            process.terminate()
            raise
    messages = reword(stderr.decode(errors="replace"))
    if not quiet:
        for warning in warnings_in(messages):
            warn(warning)
    # A command that did its work on a job that is not done says so in a warning alone.
    only_warned = process.returncode == EXIT_JOB_FAILED and not error_in(messages)
    if process.returncode != 0 and not only_warned:
        raise failure(process.returncode, messages)
    return stdout


def warnings_in(messages: str) -> list[str]:
    found: list[str] = []
    in_warning = False
    for line in messages.splitlines():
        if line.startswith(WARNING_PREFIX):
            found.append(line.removeprefix(WARNING_PREFIX))
            in_warning = True
        elif in_warning and line.startswith(" "):
            found[-1] += "\n" + line
        else:
            in_warning = False
    return found


def error_in(messages: str) -> str:
    return ("\n" + messages).partition("\n" + ERROR_PREFIX)[2].rstrip()


def failure(exit_status: int, messages: str) -> Error:
    """Return the exception for a command that has failed."""
    message = error_in(messages)
    if not message:
        ending = f"was killed by signal {-exit_status}" if exit_status < 0 else f"ended with status {exit_status}"
        return Error(f"the gaggle program {ending}\n{messages}".rstrip())
    return {EXIT_BAD_INPUT: InputError, EXIT_QUEUE: PoolError}.get(exit_status, Error)(message)
