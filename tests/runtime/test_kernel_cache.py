"""Where compiled kernels are kept, and when they are compiled anew."""

import os
import subprocess
import sys

CALLEE = "from yt_tessvel._runtime.jit import inline\n@inline\ndef value():\n    return {}\n"
CALLER = """from yt_tessvel._runtime.jit import kernel
from .deep.callee import value
@kernel
def answer():
    return value()
"""


def test_an_edit_to_a_callee_in_a_subfolder_is_compiled(tmp_path):
    (tmp_path / "toy/deep").mkdir(parents=True)
    (tmp_path / "toy/caller.py").write_text(CALLER)
    code = "from toy.caller import answer; print(answer(), len(answer.stats.cache_hits))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def answer_and_hits(value):
        (tmp_path / "toy/deep/callee.py").write_text(CALLEE.format(value))
        command = [sys.executable, "-B", "-c", code]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [answer_and_hits(value) for value in (1, 1, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]


def test_kernels_are_kept_in_the_users_cache_when_the_package_is_not_writable(tmp_path):
    (tmp_path / "__pycache__").write_text("a file in the way")
    script = (
        "import pathlib; from yt_tessvel._runtime import kernel_cache as cache;"
        f"cache._PACKAGE = pathlib.Path({str(tmp_path)!r}); assert cache.is_cold();"
        "from yt_tessvel._runtime.simd import aligned; aligned(3); assert not cache.is_cold()"
    )
    settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "home"), "NUMBA_CACHE_DIR": ""}
    subprocess.run([sys.executable, "-c", script], env=settings, check=True)
    assert list((tmp_path / "home").rglob("*.kernel"))
