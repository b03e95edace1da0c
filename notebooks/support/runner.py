"""Run independent solves through Dask, each on one thread."""

import logging
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from derdispatch.errors import InputError

Result = TypeVar("Result")
CONNECT_SECONDS = 30
LOCAL_CLUSTER = {
    "distributed.worker.daemon": False,  # a simulator may run in a process of its own
    "distributed.scheduler.worker-ttl": None,  # a solver may hold the interpreter for minutes
    "distributed.admin.tick.limit": "1h",
    "distributed.worker.profile.enabled": False,  # sampling would add to the measured times
}


def run_all(
    function: Callable[..., Result],
    tasks: Sequence[Mapping[str, Any]],
    scheduler: str | None = None,
    workers: int = 1,
) -> list[Result]:
    """`function(**task)` for each task, in order.

    The tasks go to the cluster at the address `scheduler`, or else to `workers` local processes.
    With one worker or one task they run in this process. Dask gives a lost worker's tasks to the
    others.
    """

    def on_one_thread(task: Mapping[str, Any]) -> Result:
        with threadpool_limits(1):
            return function(**task)

    if not isinstance(workers, int) or workers < 1:
        raise InputError(f"dask.workers: {workers!r} is not a whole number above 0")
    if scheduler is None and min(workers, len(tasks)) <= 1:
        return [on_one_thread(task) for task in tasks]
    with _client(scheduler, workers) as client:
        futures = [
            client.submit(on_one_thread, task, pure=False, priority=-order)
            for order, task in enumerate(tasks)
        ]
        return client.gather(futures)


@contextmanager
def _client(scheduler: str | None, workers: int) -> Iterator[Any]:
    import cloudpickle
    import dask
    from distributed import Client, LocalCluster

    # Workers have the library, but not this folder.
    cloudpickle.register_pickle_by_value(sys.modules[__package__])
    if scheduler is not None:
        try:
            client = Client(scheduler, timeout=CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise InputError(
                f"dask.scheduler: no Dask scheduler answers at {scheduler} ({error})"
            ) from error
        with client:
            yield client
        return
    with (
        dask.config.set(LOCAL_CLUSTER),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=None,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,  # an error in a task is raised here all the same
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
