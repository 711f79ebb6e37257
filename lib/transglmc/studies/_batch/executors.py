"""Map a job over tasks on local cores or a Dask cluster, yielding outcomes as they finish.

The job carries the shared data. It goes to a worker once, and is never written to disk by us.
"""

import warnings
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from threadpoolctl import threadpool_limits

Job = Callable[[str], Any]
Outcomes = Generator[tuple[str, Any], None, None]

_worker: dict[str, Job] = {}  # filled only in joblib's worker processes


def _keep(job: Job) -> None:
    _worker["job"] = job


def _call_kept(task: str) -> tuple[str, Any]:
    return task, _worker["job"](task)


def _call(job: Job, task: str) -> tuple[str, Any]:
    return task, job(task)


def _call_on_one_thread(job: Job, task: str) -> Any:
    with threadpool_limits(1):
        return job(task)


def run_locally(job: Job, tasks: list[str], n_jobs: int, threads: bool) -> Outcomes:
    """Yield ``(task, outcome)`` from joblib's processes or threads, each with one BLAS thread."""
    if not threads:
        with parallel_config(backend="loky"):  # inside a thread or a daemon, it starts no process
            n_jobs = effective_n_jobs(n_jobs)
    pool = partial(Parallel, n_jobs, return_as="generator_unordered", batch_size=1)
    if threads or n_jobs == 1:
        with threadpool_limits(1):
            yield from pool(backend="threading")(delayed(_call)(job, task) for task in tasks)
    else:
        with parallel_config(backend="loky", inner_max_num_threads=1):
            processes = pool(initializer=partial(_keep, job))
            yield from processes(delayed(_call_kept)(task) for task in tasks)


def run_on_dask(job: Job, tasks: list[str], address: str) -> Outcomes:
    """Yield ``(task, outcome)`` from a cluster; a task that it gave up on yields the reason."""
    try:
        import cloudpickle
        from distributed import Client, as_completed
    except ImportError as error:
        raise ImportError("A scheduler needs Dask: install transglmc's `dask` extra.") from error

    with Client(address, set_as_default=False) as client:
        # Submitted, not scattered: the scheduler can then restore it after losing every worker.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            remote = client.submit(cloudpickle.loads, cloudpickle.dumps(job), pure=False)
        futures = client.map(_call_on_one_thread, [remote] * len(tasks), tasks, pure=False)
        task_of = dict(zip(futures, tasks, strict=True))
        for future in as_completed(futures, loop=client.loop):
            task = task_of.pop(future)
            try:
                outcome = future.result()
            except Exception as error:
                outcome = f"{type(error).__name__}: {error}"
            future.release()  # or losing its worker would have it computed again
            yield task, outcome
