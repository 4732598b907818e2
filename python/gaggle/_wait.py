"""Waits for a job to end."""

from __future__ import annotations

import math
import time

from ._client import Client
from ._errors import PoolError, Unreachable
from ._progress import Progress
from ._status import JobStatus, Wait, read_job, read_waits

POLL_SECONDS = 0.5
# An answer may come this long after the deadline, so that a timeout of zero still gets one.
GRACE_SECONDS = 2.0
# The queue is asked why a job waits this often: while none of its tasks runs, and while some do.
ASK_WHILE_IDLE_SECONDS = 2.0
ASK_WHILE_RUNNING_SECONDS = 30.0
# Only other pilots would end a wait for these causes.
LASTING_CAUSES = ("resources", "requirements")


class Waiter:
    """One wait for one job. It goes on through any outage of the queue."""

    def __init__(self, client: Client, job: int, timeout: float | None, progress: Progress) -> None:
        self._client = client
        self._job = job
        self._timeout = timeout
        self._progress = progress
        self._asked = time.monotonic()
        self._deadline = math.inf if timeout is None else self._asked + timeout
        self._status: JobStatus | None = None
        self._causes: set[str] = set()  # of the notes that the user last got
        self._stuck_at: JobStatus | None = None

    def wait(self) -> JobStatus:
        while True:
            problem = ""
            try:
                status = self._poll()
                if status.state != "active":
                    return status
            except Unreachable as error:
                problem = f"; {error}"
                self._explain({"outage": f"Still waiting for job {self._job}, but {error}"})
                self._show()
                time.sleep(min(POLL_SECONDS, self._seconds_left()))
            except TimeoutError:
                if self._seconds_left() > 0:
                    raise  # it is from a signal handler of the caller's
                problem = "; the queue does not answer"
            if self._seconds_left() == 0:
                counts = f": {self._status.tasks}" if self._status else ""
                raise TimeoutError(f"job {self._job} has not ended after {self._timeout:g} s{counts}{problem}")

    def _seconds_left(self) -> float:
        return max(0.0, self._deadline - time.monotonic())

    def _answer_timeout(self) -> float | None:
        return None if self._deadline == math.inf else self._seconds_left() + GRACE_SECONDS

    def _poll(self) -> JobStatus:
        seconds = min(POLL_SECONDS, self._seconds_left()) if self._status else 0
        status = read_job(
            self._client.get(f"/v1/jobs/{self._job}", {"wait": f"{seconds:.3f}s"}, self._answer_timeout())
        )
        self._status = status
        interval = ASK_WHILE_RUNNING_SECONDS if status.tasks.running else ASK_WHILE_IDLE_SECONDS
        if status.tasks.ready == 0 or "outage" in self._causes:
            self._explain({})
        elif time.monotonic() - self._asked >= interval:
            self._look_for_obstacles(status)
            self._asked = time.monotonic()
        self._show()
        return status

    def _show(self) -> None:
        if status := self._status:
            self._progress.show(
                f"job {status.id} {status.name}", status.tasks.ended, status.tasks.total, f"({status.tasks})"
            )

    def _explain(self, notes: dict[str, str]) -> None:
        """Pass on notes, by their causes, unless those are the same as before."""
        if set(notes) != self._causes:
            self._causes = set(notes)
            self._progress.explain(list(notes.values()))

    def _ask(self, route: str) -> list[Wait]:
        return read_waits(self._client.get(route, {"id": self._job}, self._answer_timeout()))

    def _look_for_obstacles(self, status: JobStatus) -> None:
        obstacles = self._ask("/client/obstacles")
        self._explain({f"{wait.cause} {wait.task.rpartition('/')[0]}": describe(wait) for wait in obstacles})
        if self._client.private_pool and obstacles and status.tasks.running == 0:
            self._give_up_if_stuck(status)
        else:
            self._stuck_at = None

    def _give_up_if_stuck(self, status: JobStatus) -> None:
        """No other pilot will join a local pool. A second look leaves time for one that is being started again."""
        waits = [wait for wait in self._ask("/client/why") if wait.state in ("ready", "running")]
        if not waits or any(wait.cause not in LASTING_CAUSES for wait in waits):
            self._stuck_at = None
        elif self._stuck_at and self._stuck_at.tasks == status.tasks:
            raise PoolError(
                f"job {self._job} cannot end on this local pool, as {describe(waits[0])}. "
                "Ask for less, or give Pool.local more cpus or memory."
            )
        else:
            self._stuck_at = status


def describe(wait: Wait) -> str:
    others = f", like {wait.count - 1} more" if wait.count > 1 else ""
    return f"task {wait.task} is {wait.state}{others}: {wait.detail}"
