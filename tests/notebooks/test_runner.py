"""Tasks run through Dask, on a local cluster and on one that is already running."""

import json
import os
import signal
import socket
import subprocess
import sys
import time

import pytest
from distributed import Client

from derdispatch.errors import InputError
from support import runner
from support.project import checksum
from support.runner import run_all

TASKS = [{"size": size} for size in (1, 2, 3)]


@pytest.fixture(scope="module")
def task():
    """Like a notebook's function, it cannot be imported, and it uses `support`."""
    return lambda size: (size**2, checksum(), os.getpid())


@pytest.fixture
def cluster(tmp_path):
    """The address of a real scheduler on loopback, and its two worker processes."""
    contact, processes = tmp_path / "scheduler.json", []

    def start(*arguments):
        local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        command = sys.executable, "-m", "dask", *arguments, *local, "--scheduler-file", contact
        processes.append(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny")
        while not contact.exists():
            assert processes[0].poll() is None
            time.sleep(0.1)
        with Client(scheduler_file=str(contact)) as client:
            client.wait_for_workers(2, timeout=120)
        yield json.loads(contact.read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def assert_solved_elsewhere(results):
    squares, checksums, processes = zip(*results, strict=True)
    assert squares == (1, 4, 9) and set(checksums) == {checksum()}
    assert os.getpid() not in processes


def test_a_local_cluster_runs_the_tasks_in_order(task):
    assert_solved_elsewhere(run_all(task, TASKS, workers=2))


def test_a_running_cluster_does_too_and_survives_a_killed_worker(cluster, task, tmp_path):
    address, workers = cluster

    def die_once(size):
        # The third task of three starts on a worker that already holds a finished result.
        if size == 3 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return task(size)

    assert_solved_elsewhere(run_all(die_once, TASKS, scheduler=address))
    assert {worker.poll() for worker in workers} == {None, -signal.SIGKILL}


def test_an_address_without_a_scheduler_is_named(task, monkeypatch):
    monkeypatch.setattr(runner, "CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match=f"dask.scheduler.*{address}"):
            run_all(task, TASKS, scheduler=address)


def test_no_workers_is_refused(task):
    with pytest.raises(InputError, match=r"dask\.workers"):
        run_all(task, TASKS, workers=0)
