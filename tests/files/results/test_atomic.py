"""Real kills: line by line through the replacement, and at each rename of a whole save."""

import itertools
import os
import signal
import sys

import pytest

from derdispatch import InputError, open_result, save_result
from derdispatch.files.results import atomic
from derdispatch.files.results.store import FILES

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]
NAMES = ("one", "two", "three")


def in_child(work):
    """Run `work` in a process of its own, and say whether it was killed."""
    pid = os.fork()
    if pid == 0:
        status = 1
        try:
            work()
            status = 0
        finally:
            os._exit(status)
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return status != 0


def kill_at(count):
    calls = itertools.count()
    return lambda: next(calls) == count and os.kill(os.getpid(), signal.SIGKILL)


def replace(folder, text):
    atomic.replace_files(folder, NAMES, lambda new: [(new / n).write_text(text) for n in NAMES])


def killed_at_line(count, folder, text):
    def work():
        tick = kill_at(count)

        def trace(frame, event, _):
            if frame.f_code.co_filename != atomic.__file__ or frame.f_code.co_name == "_sync":
                return None
            if event == "line":
                tick()
            return trace

        sys.settrace(trace)
        replace(folder, text)

    return in_child(work)


def contents(folder, names=NAMES):
    return [(folder / n).read_bytes() if (folder / n).exists() else None for n in names]


def no_links(*_):
    raise OSError("this file system has no links")


@pytest.mark.parametrize("earlier", [b"old", None])
@pytest.mark.parametrize("links", [True, False])
def test_a_kill_at_any_line_leaves_one_whole_set(tmp_path, monkeypatch, earlier, links):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # a kill, unlike a power cut, needs none
    if not links:
        monkeypatch.setattr(os, "symlink", no_links)
    seen = set()
    for count in itertools.count():
        folder = tmp_path / str(count)
        folder.mkdir()
        (folder / "mine").write_text("mine")
        if earlier:
            replace(folder, "old")
        killed = killed_at_line(count, folder, "new")
        if not links:
            atomic.recover(folder)
        (state,) = set(contents(folder))
        seen.add(state)

        replace(folder, "next")
        assert contents(folder, (*NAMES, "mine")) == [b"next"] * 3 + [b"mine"]
        assert {p.name for p in folder.iterdir() if not p.is_symlink()} == {*NAMES, "mine"}
        if not killed:
            break
    assert seen == {earlier, b"new"}


def test_a_kill_while_saving_leaves_one_whole_result(tmp_path, solved):
    _, old = solved
    new = old.assign(pv_kw=old.pv_kw / 2, angle_deg=old.angle_deg + 1).assign_attrs(method="other")
    save_result(new, tmp_path / "new")
    out, seen = tmp_path / "out", set()
    save_result(old, out)
    texts = [name for name in FILES if name != "result.nc"]
    expected = {"other": contents(tmp_path / "new", texts), old.method: contents(out, texts)}

    def work(count):
        tick = kill_at(count)
        sys.addaudithook(lambda event, _: event in ("os.rename", "os.mkdir") and tick())
        save_result(new, out)

    for count in itertools.count():
        killed = in_child(lambda count=count: work(count))
        method = open_result(out).method
        assert contents(out, texts) == expected[method]
        seen.add(method)
        if not killed:
            break
        atomic.replace_files(out, ["probe"], lambda folder: (folder / "probe").touch())
    assert seen == set(expected)


def test_a_write_that_fails_leaves_the_earlier_result(tmp_path, solved):
    resource = pytest.importorskip("resource")
    case, result = solved
    save_result(result, tmp_path, case)
    before = contents(tmp_path, FILES)

    def work():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
        with pytest.raises(InputError, match="cannot write the result"):
            save_result(result.assign_attrs(method="other"), tmp_path, case)

    assert not in_child(work)
    assert contents(tmp_path, FILES) == before
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(FILES)
