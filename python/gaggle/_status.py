"""What the queue reports, as frozen values, and how they are read from its JSON."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import Any, Literal

JobState = Literal["active", "done", "failed", "cancelled"]
TaskState = Literal["waiting", "ready", "running", "held", "done", "failed", "cancelled"]
Json = dict[str, Any]


@dataclass(frozen=True)
class Counts:
    """The number of tasks in each state."""

    waiting: int
    ready: int
    running: int
    held: int
    done: int
    failed: int
    cancelled: int

    @property
    def ended(self) -> int:
        """The tasks that will not run again by themselves."""
        return self.done + self.failed + self.cancelled

    @property
    def total(self) -> int:
        return self.ended + self.waiting + self.ready + self.running + self.held

    def __str__(self) -> str:
        return ", ".join(f"{count} {state}" for state, count in vars(self).items() if count) or "no tasks"


@dataclass(frozen=True)
class Failure:
    """The failed tasks of a step that have one cause. `sample` is the id of one of them."""

    reason: str
    count: int
    sample: str


@dataclass(frozen=True)
class StepStatus:
    """A step's progress."""

    name: str
    tasks: Counts
    failures: tuple[Failure, ...]


@dataclass(frozen=True)
class JobStatus:
    """A job's progress. `steps` is empty in a list of jobs, and `review` is None unless it was submitted for one."""

    id: int
    name: str
    owner: str
    key: str | None
    state: JobState
    tasks: Counts
    submitted: datetime
    finished: datetime | None
    review: Literal["pending", "accepted", "rejected"] | None
    steps: tuple[StepStatus, ...]


@dataclass(frozen=True)
class TaskStatus:
    """A task's state, with the particulars of its last attempt. `outputs` holds the names of its files."""

    id: str
    step: str
    index: int
    state: TaskState
    vars: Mapping[str, str] = field(hash=False)
    argv: tuple[str, ...]
    priority: int
    attempts: int
    exit_code: int | None
    reason: str
    site: str
    pilot: str
    host: str
    started: datetime | None
    finished: datetime | None
    cpu_seconds: float
    peak_memory_bytes: int
    outputs: tuple[str, ...]


@dataclass(frozen=True)
class Wait:
    """Why `count` tasks of one step are not done. `task` is the id of the first, which `detail` speaks of."""

    task: str
    count: int
    state: TaskState
    cause: str
    detail: str


def read_time(text: str) -> datetime:
    # Before Python 3.11, fromisoformat takes neither a Z nor a fraction of any length.
    text = re.sub(r"\.(\d+)", lambda fraction: "." + fraction[1].ljust(6, "0")[:6], text)
    return datetime.fromisoformat(text.replace("Z", "+00:00"))


def read_optional_time(text: str | None) -> datetime | None:
    return read_time(text) if text else None


def read_counts(counts: Json) -> Counts:
    return Counts(*(counts[state.name] for state in fields(Counts)))


def read_step(step: Json) -> StepStatus:
    failures = (Failure(failure["reason"], failure["count"], failure["sample"]) for failure in step.get("failures", ()))
    return StepStatus(step["name"], read_counts(step["tasks"]), tuple(failures))


def read_job(job: Json) -> JobStatus:
    return JobStatus(
        id=job["id"],
        name=job["name"],
        owner=job["owner"],
        key=job.get("key"),
        state=job["state"],
        tasks=read_counts(job["tasks"]),
        submitted=read_time(job["submitted"]),
        finished=read_optional_time(job["finished"]),
        review=job.get("review"),
        steps=tuple(read_step(step) for step in job.get("steps", ())),
    )


def read_task(task: Json) -> TaskStatus:
    # A queue of level 1 sends no vars, argv or host.
    return TaskStatus(
        id=task["id"],
        step=task["step"],
        index=task["index"],
        state=task["state"],
        vars=task.get("vars", {}),
        argv=tuple(task.get("argv", ())),
        priority=task["priority"],
        attempts=task["attempts"],
        exit_code=task["exit_code"],
        reason=task["reason"],
        site=task["site"],
        pilot=task["pilot"],
        host=task.get("host", ""),
        started=read_optional_time(task["started"]),
        finished=read_optional_time(task["finished"]),
        cpu_seconds=task.get("cpu_s", 0.0),
        peak_memory_bytes=task.get("peak_memory_bytes", 0),
        outputs=tuple(file["name"] for file in task.get("outputs", ())),
    )


def read_waits(waits: list[Json] | None) -> list[Wait]:
    return [Wait(wait["task"], wait["count"], wait["state"], wait["cause"], wait["detail"]) for wait in waits or ()]
