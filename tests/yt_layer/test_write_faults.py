"""Full disks and signals while a file is written. Each runs in a process that may crash."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import yt_tessvel as tv
from yt_tessvel._yt.io.output import check_output

pytest.importorskip("resource")

START = """
import errno, os, resource, signal, yt_tessvel as tv
from yt_tessvel._yt.io import writer
grid, write = tv.load("out.h5"), writer._SparseFile.write
def signal_at(count, number):
    calls = iter(range(1, 10**6))
    def interrupted(self, data):
        if next(calls) == count:
            os.kill(os.getpid(), number)
        return write(self, data)
    writer._SparseFile.write = interrupted
def save():
    tv.save(grid, "out.h5", overwrite=True)
"""

FAULTS = """
size = os.path.getsize("out.h5")
for limit in (0, 5000, *range(size // 9, size - 9, size // 9), size - 1):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
    try:
        save()
    except OSError as error:
        assert error.errno == errno.EFBIG and "cannot write" in str(error), error
    else:
        raise AssertionError(limit)
resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGTERM, lambda *_: exit(3))
for count in (1, 2, 10, 20):
    for number, kind in ((signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)):
        signal_at(count, number)
        try:
            save()
        except kind:
            continue
        raise AssertionError(count)
writer._SparseFile.write = write
assert (tv.load(tv.save(grid, "later.h5"))["tessvel", "theta"] == grid["tessvel", "theta"]).all()
os.remove("later.h5")
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "status"),
    [(FAULTS, 0), ("signal_at(10, signal.SIGTERM); save()", -signal.SIGTERM)],
    ids=["errors that are caught", "the queue ends the job"],
)
def test_the_old_file_stays_and_no_other_is_left(box_grid, scratch, code, status):
    before = os.stat(tv.save(box_grid, "out.h5", only=["theta", "velocity"]))
    done = subprocess.run([sys.executable, "-c", START + code], capture_output=True, text=True)
    assert done.returncode == status and "Exception" not in done.stderr, done.stderr
    after = os.stat("out.h5")
    assert (after.st_ino, after.st_mtime_ns) == (before.st_ino, before.st_mtime_ns)
    assert os.listdir() == ["out.h5"]


def test_saving_leaves_the_signal_handlers_as_they_were(box_grid, scratch):
    before = list(map(signal.getsignal, signal.valid_signals()))
    tv.save(box_grid, "out.h5", only="theta")
    assert list(map(signal.getsignal, signal.valid_signals())) == before


def test_a_disk_without_room_is_refused_beforehand(scratch, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=4096, free=2048))
    check_output(Path("out.h5"), False, 2048)
    with pytest.raises(OSError, match="would take 3 KiB, .* 2 KiB free"):
        check_output(Path("out.h5"), False, 3072)
