"""Dask gives the serial results, on a local cluster and on one that is already running."""

import json
import os
import signal
import socket
import subprocess
import sys
import time

import pandas as pd
import pytest
from distributed import Client

from derdispatch.errors import InputError
from studies import runner
from studies.theorem import check_objective
from support.runner import run_all

TASKS = [
    {"objective": objective, "horizon_steps": 2, "soc_initial": [0.5]}
    for objective in ("paper_losses", "voltage_deviation", "head_tracking")
]


@pytest.fixture(scope="module")
def serial():
    return run_all(check_objective, TASKS, workers=1)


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


def assert_same(results, expected):
    for result, table in zip(results, expected, strict=True):
        pd.testing.assert_frame_equal(result["conditions"], table["conditions"], atol=1e-9)


def test_a_local_cluster_gives_the_serial_results(serial):
    assert_same(run_all(check_objective, TASKS, workers=2), serial)


def test_a_running_cluster_gives_them_too_and_survives_a_killed_worker(cluster, serial, tmp_path):
    address, workers = cluster
    assert_same(run_all(check_objective, TASKS, scheduler=address), serial)

    def die_once(**task):
        # The third task of three starts on a worker that already holds a finished result.
        if task == TASKS[-1] and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return check_objective(**task)

    assert_same(run_all(die_once, TASKS, scheduler=address), serial)
    assert {worker.poll() for worker in workers} == {None, -signal.SIGKILL}


def test_an_address_without_a_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(runner, "CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match=f"dask.scheduler.*{address}"):
            run_all(check_objective, TASKS, scheduler=address)


def test_no_workers_is_refused():
    with pytest.raises(InputError, match=r"dask\.workers"):
        run_all(check_objective, TASKS, workers=0)
