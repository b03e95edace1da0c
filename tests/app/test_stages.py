"""The progress lines, on a clock that the test moves."""

import io
import threading

import pytest

from derdispatch import progress
from derdispatch.app import stages


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(stages, "monotonic", lambda: now[0])
    return now


def test_a_quick_solve_is_quiet_and_a_long_one_is_not_chatty(clock):
    log, level = io.StringIO(), progress.LOG.level
    with stages.Stages(log):
        for clock[0] in range(30):
            progress.report("solving" if clock[0] < 20 else "proving", f"turn {clock[0]}")
    assert [line.split()[0] for line in log.getvalue().splitlines()] == ["4", "14", "20"]
    assert "20 s  proving" in log.getvalue() and "\r" not in log.getvalue()
    assert progress.LOG.level == level and not progress.LOG.handlers


def test_a_silent_stage_has_a_heartbeat(clock, monkeypatch):
    monkeypatch.setattr(stages, "POLL_SECONDS", 0.001)
    written = threading.Semaphore(0)

    class Log(io.StringIO):
        def flush(self):
            written.release()

    with stages.Stages(log := Log()):
        progress.report("factorising")
        for clock[0] in (5, 16):
            assert written.acquire(timeout=60)
    assert log.getvalue().splitlines() == [
        "    5 s  factorising",
        "   16 s  factorising (still running)",
    ]
