"""Runs jobs on a gaggle pool.

with gaggle.Pool.local(pilots=2) as pool:  # or gaggle.Pool(), for the pool that the commands use
    job = pool.submit("job.yaml")
    job.wait()
    job.get("results")
"""

from ._errors import Error, GaggleWarning, InputError, JobFailed, PoolError
from ._job import Job
from ._pool import Pool
from ._status import Counts, Failure, JobStatus, StepStatus, TaskStatus, Wait

__all__ = [
    "Counts",
    "Error",
    "Failure",
    "GaggleWarning",
    "InputError",
    "Job",
    "JobFailed",
    "JobStatus",
    "Pool",
    "PoolError",
    "StepStatus",
    "TaskStatus",
    "Wait",
]

# Tracebacks then show the names by which to catch them.
for _exception in (Error, GaggleWarning, InputError, JobFailed, PoolError):
    _exception.__module__ = __name__
