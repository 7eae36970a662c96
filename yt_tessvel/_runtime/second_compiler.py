"""A second process that compiles kernels into the cache while this one compiles others.

numba compiles on one core. The second process is only ever a help: if it cannot start, fails, or
makes other kernels than are needed, this process compiles them itself.
"""

import atexit
import gc
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_CODE = f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as m; m._serve(sys.argv[1])"
_PATIENCE = 20  # seconds to wait for one kernel

#: In the first process: by its own ID, which a fork changes, the kernel that the second is making.
_in_hand: dict[int, str] = {}
_is_second = False


def start(call: Callable[[], object], cache: Path) -> None:
    """Make a call that can be pickled in a second process, at most once. `cache` is numba's."""
    # In a frozen or embedded Python the executable is some other program.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if _in_hand or not is_python or getattr(sys, "frozen", False):
        return
    _in_hand[os.getpid()] = ""
    with suppress(OSError, RuntimeError, MemoryError):  # no more processes, or threads
        process = subprocess.Popen(
            [sys.executable, "-c", _CODE, pickle.dumps(call).hex(), *map(str, sys.path)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"NUMBA_CACHE_DIR": str(cache), "OPENBLAS_NUM_THREADS": "1"},
            bufsize=0,
        )
        atexit.register(process.kill)
        threading.Thread(target=_follow, args=[process], name="yt_tessvel", daemon=True).start()


def _follow(process: "subprocess.Popen[bytes]") -> None:
    """Note each kernel that the second process takes up, until it ends."""
    with process:
        for line in process.stdout or ():
            _in_hand[os.getpid()] = line.decode(errors="replace").strip()
        _in_hand[os.getpid()] = ""


def _serve(call: str) -> None:
    """Be the second process."""
    global _is_second
    _is_second = True
    gc.disable()  # it has only seconds to live
    pickle.loads(bytes.fromhex(call))()
    os._exit(0)


def announce(name: str) -> None:
    """In the second process, tell the first which kernel is being compiled, or with "" none."""
    if _is_second:
        try:
            os.write(1, f"{name}\n".encode())
        except OSError:  # the first was killed
            os._exit(1)


def wait_for(name: str) -> None:
    """Wait while the second process is compiling the kernel of this name."""
    deadline = time.monotonic() + _PATIENCE
    while _in_hand.get(os.getpid()) == name and time.monotonic() < deadline:
        time.sleep(0.01)
