"""One job for each estimator command."""

from importlib import import_module
from typing import Any

from estimation_nodes.offline.job import Job


def job_named(name: str) -> Job[Any]:
    """The job of `fuse`, `localize`, `slam`, `landmarks` or `track`."""
    job: Job[Any] = import_module(f"{__name__}.{name}").JOB
    return job
