"""A job in a pool."""

from __future__ import annotations

import contextlib
import itertools
import json
import math
import operator
import os
from collections.abc import Iterator
from pathlib import Path

from ._client import Client
from ._errors import Error, InputError, JobFailed
from ._progress import Progress, open_progress, printable
from ._status import Failure, JobStatus, TaskState, TaskStatus, Wait, read_job, read_task, read_waits
from ._wait import Waiter

TASKS_PER_PAGE = 1000
# These bound what a JobFailed holds.
FAILED_TASKS_KEPT = 100
FAILURES_SHOWN = 5
LOG_LINES_SHOWN = 10
LINE_COLUMNS = 200


class Job:
    """A job, which `Pool.submit` and `Pool.job` return.

    Most methods act on the whole job, on one `step`, or on the tasks of that step with an `index`, which is a
    number or a range. In a job of one step, an index needs no step. The controls return how many tasks they changed.
    """

    def __init__(self, client: Client, number: int) -> None:
        self._client = client
        self._id = number

    def __repr__(self) -> str:
        return f"<gaggle.Job {self.id}>"

    @property
    def id(self) -> int:
        """The number by which the commands and `Pool.job` know it."""
        return self._id

    def status(self) -> JobStatus:
        """Return its progress now."""
        return read_job(self._client.get(f"/v1/jobs/{self.id}"))

    def wait(self, timeout: float | None = None, *, progress: bool = True) -> JobStatus:
        """Wait until it has ended, and raise JobFailed unless it is done.

        After `timeout` seconds this raises TimeoutError. The job goes on then, as it does after Ctrl-C.
        """
        if timeout is not None and math.isnan(timeout):
            raise InputError("the timeout must be a number of seconds, or None")
        with contextlib.closing(open_progress() if progress else Progress()) as display:
            status = Waiter(self._client, self.id, timeout, display).wait()
        if status.state != "done":
            raise self._failed(status)
        return status

    def tasks(
        self, step: str | None = None, index: int | range | None = None, *, state: TaskState | None = None
    ) -> Iterator[TaskStatus]:
        """Yield its tasks in order. It fetches them a page at a time, as they are needed."""
        return self._tasks(self._selection_id(step, index), state, TASKS_PER_PAGE)

    def why(self, step: str | None = None, index: int | range | None = None) -> list[Wait]:
        """Say what keeps tasks from being done."""
        return read_waits(self._client.get("/client/why", {"id": self._selection_id(step, index)}))

    def logs(self, step: str | None = None, index: int | range | None = None, *, stderr: bool = False) -> str:
        """Return what the tasks' last attempts have printed, in the order of the tasks.

        A byte that is not UTF-8 becomes an escape, such as \\xff.
        """
        return self._logs(self._selection_id(step, index), stderr)

    def get(self, folder: str | os.PathLike[str] | None = None, *, logs: bool = False) -> Path:
        """Download its outputs, and return their folder: by default the job's `output_dir`, or else results.

        If the job is not done, this writes what there is, and warns.
        """
        arguments = ["get", str(self.id), "--json", f"--logs={logs}"]
        if folder is not None:
            arguments.append(f"--output={os.fspath(folder)}")
        written = json.loads(self._client.run(arguments))
        return Path(folder or written["dir"]).absolute()

    def cancel(self, step: str | None = None, index: int | range | None = None) -> int:
        """Cancel tasks, running or not, and what depends on them."""
        return self._control("cancel", step, index)

    def hold(self, step: str | None = None, index: int | range | None = None) -> int:
        """Keep tasks that have not started from starting."""
        return self._control("hold", step, index)

    def release(self, step: str | None = None, index: int | range | None = None) -> int:
        """Let held tasks run."""
        return self._control("release", step, index)

    def retry(self, step: str | None = None, index: int | range | None = None) -> int:
        """Rerun what failed, or the tasks named by index, and what depends on them."""
        return self._control("retry", step, index)

    def set_priority(self, priority: int, step: str | None = None, index: int | range | None = None) -> int:
        """Set the priority of tasks among your own. Higher runs first."""
        return self._control("priority", step, index, priority=operator.index(priority))

    def migrate(self, step: str | None = None, index: int | range | None = None) -> int:
        """Move running tasks to other pilots, with their checkpoints."""
        return self._control("migrate", step, index)

    def accept(self) -> int:
        """Make the results of a job under review final."""
        return self._control("accept", None, None)

    def reject(self, step: str | None = None, index: int | range | None = None) -> int:
        """Discard results under review, and what was made from them. `retry` runs them again."""
        return self._control("reject", step, index)

    def purge(self) -> int:
        """Remove a job that has ended, with its stored files."""
        return int(self._client.delete(f"/v1/jobs/{self.id}")["count"])

    def _select(self, step: str | None, index: int | range | None) -> tuple[str | None, range | None]:
        # The queue would take an empty name for every step, and what follows a slash for an index.
        if step is not None and (not isinstance(step, str) or not step or "/" in step):
            raise InputError(f"{step!r} is not the name of a step: to choose tasks, write ('main', 3) or (index=3)")
        if index is None:
            return step, None
        indexes = index if isinstance(index, range) else range(index, index + 1)
        if not indexes or indexes.step != 1 or indexes.start < 0:
            raise InputError(
                f"{index!r} selects no run of tasks: give a number from 0 on, or the likes of range(10, 20)"
            )
        if step is None:
            names = [each.name for each in self.status().steps]
            if len(names) != 1:
                raise InputError(
                    f"job {self.id} has {len(names)} steps, so an index needs a step, such as {names[0]!r}"
                )
            step = names[0]
        return step, indexes

    def _selection_id(self, step: str | None, index: int | range | None) -> str:
        step, indexes = self._select(step, index)
        if indexes:
            return f"{self.id}/{step}/{indexes[0]}..{indexes[-1]}"
        return f"{self.id}/{step}" if step else str(self.id)

    def _control(self, action: str, step: str | None, index: int | range | None, **settings: int) -> int:
        step, indexes = self._select(step, index)
        control: dict[str, object] = {"action": action, "job": self.id, "step": step or "", **settings}
        if indexes:
            control["indexes"] = {"first": indexes[0], "last": indexes[-1]}
        return int(self._client.post("/v1/control", control)["count"])

    def _tasks(self, selection: str, state: TaskState | None, per_page: int) -> Iterator[TaskStatus]:
        query = {"id": selection, "state": state or "", "limit": per_page, "cursor": 0}
        while True:
            page = self._client.get("/v1/tasks", query)
            yield from map(read_task, page["tasks"] or ())
            if not page.get("next"):
                return
            query["cursor"] = page["next"]

    def _logs(self, selection: str, stderr: bool, quiet: bool = False) -> str:
        printed = self._client.run(["logs", selection, f"--stderr={stderr}"], quiet=quiet)
        return printed.decode(errors="backslashreplace")

    def _failed(self, status: JobStatus) -> JobFailed:
        ending = "was cancelled" if status.state == "cancelled" else "failed"
        lines = [f"job {status.id} ({status.name}) {ending}: {status.tasks}"]
        failures = [failure for step in status.steps for failure in step.failures]
        for failure in failures[:FAILURES_SHOWN]:
            others = f" and {failure.count - 1} more" if failure.count > 1 else ""
            lines.append(f"  {failure.sample}{others}: {failure.reason}")
            lines += [f"    {line[:LINE_COLUMNS]}" for line in self._describe_sample(failure)]
        if len(failures) > FAILURES_SHOWN:
            lines.append(f"  and {len(failures) - FAILURES_SHOWN} more causes, which the exception's status lists")
        failed = self._tasks(str(self.id), "failed", FAILED_TASKS_KEPT)
        tasks: tuple[TaskStatus, ...] = ()
        try:
            tasks = tuple(itertools.islice(failed, FAILED_TASKS_KEPT))
        except Error as error:
            lines.append(f"  the failed tasks could not be listed: {error}")
        return JobFailed("\n".join(map(printable, lines)), status, tasks)

    def _describe_sample(self, failure: Failure) -> Iterator[str]:
        """Yield the variables of a failure's sample, and the end of what it printed."""
        try:
            for task in self._tasks(failure.sample, None, 1):
                if task.vars:
                    yield ", ".join(f"{name}={value}" for name, value in task.vars.items())
            # Only the end is shown, so a warning that the log was cut would be no news.
            log = self._logs(failure.sample, stderr=True, quiet=True)
            log = log or self._logs(failure.sample, stderr=False, quiet=True)
            yield from (f"| {line.expandtabs(4)}" for line in log.splitlines()[-LOG_LINES_SHOWN:])
        except Error as error:
            yield f"its log could not be read: {error}"
