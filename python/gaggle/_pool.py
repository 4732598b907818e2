"""A pool, and the ways to come by its jobs."""

from __future__ import annotations

import json
import operator
import os
import re
from collections.abc import Mapping, Sequence
from typing import Literal

from ._client import Client
from ._errors import InputError
from ._helper import Helper
from ._job import Job
from ._jobtext import FILE_NAME, JobText
from ._status import JobStatus, read_job

DEFAULT_JOB_NAME = "python"


class Pool:
    """A pool of pilots and its queue. Threads may share it, and so may forked processes."""

    def __init__(self, token: str | os.PathLike[str] | None = None) -> None:
        """Use the pool of a token file, or else the one that the commands use.

        That is the pool of $GAGGLE_TOKEN_FILE, else of gaggle/token in your config folder, else of your login.
        """
        self._client = Client(None if token is None else os.fspath(token))

    @classmethod
    def local(cls, pilots: int | None = None, *, cpus: int | None = None, memory: str | None = None) -> Pool:
        """Start a private pool on this machine, and return once its pilots have joined.

        Each pilot has `cpus` cores, and `memory` such as "4G". By default up to four pilots divide the machine.
        The pool and its jobs are gone when it is closed, or when this process ends in any way.
        """
        settings = {"pilots": pilots, "cpus": cpus, "memory": memory}
        try:
            helper = Helper(["pool", *(f"--{name}={value}" for name, value in settings.items() if value is not None)])
        except InputError as error:
            # The caller gave arguments, and knows of no flags.
            raise InputError(re.sub(r'"--(\w+)" flag(.*); see `.*', r"\1\2", str(error))) from None
        pool = cls.__new__(cls)
        try:
            pool._client = Client(helper.token, private_pool=helper)
        except BaseException:
            helper.stop()
            raise
        return pool

    def __repr__(self) -> str:
        return f"<gaggle.Pool of {self.token!r}>"

    def __enter__(self) -> Pool:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of the pool, whose jobs go on. A local pool stops, and its jobs are removed."""
        self._client.close()

    @property
    def token(self) -> str:
        """The path of its token file, which a command takes as --token."""
        return self._client.token

    def submit(
        self,
        job: str | os.PathLike[str] | Mapping[str, object],
        *,
        args: Sequence[str] = (),
        name: str | None = None,
        key: str | None = None,
        review: bool = False,
    ) -> Job:
        """Upload a job's inputs and queue it.

        `job` is a file of any format, or a dict shaped like a job file in the current folder. `args` are those of an
        sbatch script. If you have used the same `key` before, this warns and returns that job. With `review`, the
        results are provisional until they are accepted or rejected.
        """
        if isinstance(args, str):
            raise InputError(f"args must be a list, such as {args.split()!r}")
        command = ["submit", "--json", f"--review={bool(review)}", f"--key={key or ''}"]
        if isinstance(job, Mapping) and "name" not in job:
            name = name or DEFAULT_JOB_NAME
        if name:
            command.append(f"--name={name}")
        if isinstance(job, Mapping):
            text = JobText(job)
            printed = self._client.run([*command, FILE_NAME, "--", *args], text.encode(), text.name_places)
        else:
            printed = self._client.run([*command, file_argument(job), "--", *args])
        return Job(self._client, json.loads(printed)["id"])

    def job(self, number: int | Literal["last"]) -> Job:
        """Return a job that was submitted before, by any program. "last" stands for your latest."""
        if number == "last":
            user = self._client.get("/v1/whoami").get("user")
            own = [status.id for status in self.jobs() if status.owner == user]
            if not own:
                raise InputError("last stands for your latest job, and you have none in this pool")
            return Job(self._client, max(own))
        if isinstance(number, str):
            raise InputError(f'{number!r} is not a job: give its id as an int, or "last"')
        job = Job(self._client, operator.index(number))
        job.status()  # a wrong id is reported here, and not at its first use
        return job

    def jobs(self) -> list[JobStatus]:
        """List your jobs, oldest first. An admin gets everyone's."""
        return [read_job(job) for job in self._client.get("/v1/jobs") or ()]


def file_argument(path: str | os.PathLike[str]) -> str:
    """Keep a file's name from being read as a flag."""
    name = os.fspath(path)
    if not name:
        raise InputError("the name of the job file is empty")
    return f"./{name}" if name.startswith("-") else name
