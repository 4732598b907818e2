"""The exceptions and the warning."""

from __future__ import annotations

import inspect
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._status import JobStatus, TaskStatus


class Error(Exception):
    """The base of gaggle's exceptions."""


class InputError(Error, ValueError):
    """A job, an id, a token file or an argument is wrong. The commands exit with status 2 for these."""


class PoolError(Error):
    """The pool is unreachable, or refuses the caller. The commands exit with status 3 for these."""


class Unreachable(PoolError):
    """No replica has served a request in time. One that changes something may yet take effect."""


class JobFailed(Error):
    """A job has failed or was cancelled.

    `status` is the job's last status, and `tasks` holds its first 100 failed tasks.
    """

    def __init__(self, message: str, status: JobStatus, tasks: tuple[TaskStatus, ...]) -> None:
        super().__init__(message, status, tasks)  # pickle makes it again from these
        self.status = status
        self.tasks = tasks

    def __str__(self) -> str:
        return str(self.args[0])


class GaggleWarning(UserWarning):
    """What a command would print as a warning."""


def warn(message: str) -> None:
    """Issue a warning at the line that called the package."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
        level += 1
    warnings.warn(message, GaggleWarning, stacklevel=level)
