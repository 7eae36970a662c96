"""Where compiled kernels are kept, when they are compiled anew, and what faults cost."""

import os
import platform
import subprocess
import sys
import time

import pytest

pytestmark = pytest.mark.slow

CALLEE = "from yt_tessvel._runtime.jit import inline\n@inline\ndef value():\n    return {}\n"
CALLER = """from yt_tessvel._runtime.jit import helper, kernel
from .deep.callee import value
@kernel
def answer():
    return value()
def multiplier(factor):
    @helper
    def times(x):
        return factor * x
    @kernel
    def multiply(x):
        return times(x)
    return multiply
"""
REPORT = """
from toy.caller import answer
from yt_tessvel._runtime.kernel_cache import is_cold
from yt_tessvel._runtime.compile_clock import seconds_compiling
print("cold" if is_cold() else "warm", answer(), "loaded" if answer.stats.cache_hits else "built")
assert bool(seconds_compiling()) != bool(answer.stats.cache_hits)
"""


class Toy:
    """A package with one small kernel, and its cache."""

    def __init__(self, root):
        self.root, self.folder = root, root / "cache/yt_tessvel-kernels"
        (root / "toy/deep").mkdir(parents=True)
        (root / "toy/caller.py").write_text(CALLER)
        self.set_value(1)

    def set_value(self, value):
        (self.root / "toy/deep/callee.py").write_text(CALLEE.format(value))

    def start(self, code=REPORT, **settings):
        return subprocess.Popen(
            [sys.executable, "-B", "-c", code],
            cwd=self.root,
            env=os.environ | {"NUMBA_CACHE_DIR": str(self.folder.parent)} | settings,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self, code=REPORT, **settings):
        return self.start(code, **settings).communicate()[0].strip()


@pytest.fixture
def toy(tmp_path):
    return Toy(tmp_path)


def test_processes_start_cold_together_and_an_edit_to_a_callee_is_compiled(toy):
    racers = [toy.start() for _ in range(3)]
    assert [racer.communicate()[0].split()[1] for racer in racers] == ["1"] * 3
    assert len(os.listdir(toy.folder)) == 1 and toy.run() == "warm 1 loaded"
    calls = "import numba; from toy.caller import answer; print(numba.njit(lambda: answer() + 1)())"
    assert toy.run(calls) == "2"  # for which numba needs the LLVM code too
    toy.set_value(2)
    assert toy.run() == "cold 2 built"


def test_unlike_processors_share_a_folder_but_no_kernel(toy):
    other = "nocona" if platform.machine() in ("x86_64", "AMD64") else "cortex-a53"
    assert toy.run(NUMBA_CPU_NAME=other, NUMBA_CPU_FEATURES="") == "cold 1 built"
    assert toy.run() == "cold 1 built"
    assert toy.run(NUMBA_CPU_NAME=other, NUMBA_CPU_FEATURES="") == "warm 1 loaded"


def test_a_damaged_entry_is_replaced_and_only_unused_files_are_deleted(toy):
    toy.run()
    (file,) = toy.folder.iterdir()
    content = bytearray(file.read_bytes())
    content[len(content) // 3] ^= 1
    file.write_bytes(content)
    ages = {"old.kernel": 31, "recent.kernel": 29, "killed.part": 2, "busy.part": 0, "notes": 99}
    for name, days in ages.items():
        (toy.folder / name).touch()
        os.utime(toy.folder / name, (time.time() - days * 86_400,) * 2)
    assert toy.run() == "warm 1 built"
    assert set(os.listdir(toy.folder)) == {file.name, "recent.kernel", "busy.part", "notes"}
    os.utime(file, (0, 0))
    assert toy.run() == "warm 1 loaded" and file.stat().st_mtime > 0


def test_a_full_quota_costs_only_the_caching(toy):
    pytest.importorskip("resource")
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, -1))"
    assert toy.run(full + REPORT) == "cold 1 built" and not os.listdir(toy.folder)


def test_a_read_only_package_uses_the_users_cache_and_a_read_only_cache_is_read(toy):
    (toy.root / "__pycache__").write_text("a file in the way")
    moved = "from yt_tessvel._runtime import kernel_cache as c; c._PACKAGE = c.Path.cwd()"
    settings = {"XDG_CACHE_HOME": str(toy.folder.parent), "NUMBA_CACHE_DIR": ""}
    assert toy.run(moved + REPORT, **settings) == "cold 1 built" and os.listdir(toy.folder)
    refuse = "; c.tempfile.TemporaryFile = lambda dir: open('/no/such/file')"
    assert toy.run(moved + refuse + REPORT, **settings) == "warm 1 loaded"


def test_the_kernels_of_one_factory_are_kept_apart(toy):
    code = "from toy.caller import multiplier as m; ks = [m(f) for f in {}]\n"
    code += "print([(k(10), len(k.stats.cache_hits)) for k in ks])"
    assert toy.run(code.format([2])) == "[(20, 0)]"
    assert toy.run(code.format([3])) == "[(30, 0)]"
    assert toy.run(code.format([3, 2])) == "[(30, 1), (20, 1)]"


SECOND = """
import sys, time
from functools import partial
from toy.caller import answer
from yt_tessvel._runtime import kernel_cache, second_compiler as second
{setting}
second.start(partial(exec, {code!r}), kernel_cache.cache_folder().parent)
for _ in range(6000 * {waits}):
    if any(second._in_hand.values()) or not kernel_cache.is_cold():
        break
    time.sleep(0.01)
print(answer(), len(answer.stats.cache_hits))
"""


@pytest.mark.parametrize(
    ("setting", "code", "hits"),
    [
        ("", "from toy.caller import answer; answer()", 1),
        ("sys.executable = '/no/such/python'", "", 0),
        ("", "raise ValueError", 0),
    ],
    ids=["helps", "cannot start", "fails"],
)
def test_a_second_process_is_only_ever_a_help(toy, setting, code, hits):
    assert toy.run(SECOND.format(setting=setting, code=code, waits=hits)) == f"1 {hits}"


INTERRUPTED = """
import signal
from llvmlite.binding import ExecutionEngine as Engine
from toy.caller import answer
signal.signal(signal.SIGINT, signal.default_int_handler)
find = Engine._find_module_ptr  # which LLVM's calls back into Python use
Engine._find_module_ptr = lambda *given: signal.raise_signal(signal.SIGINT) or find(*given)
for step in ("runtime", "kernel"):
    try:
        answer()
    except KeyboardInterrupt:
        print(step)
Engine._find_module_ptr = find
print(answer())
"""


def test_ctrl_c_is_not_lost_in_llvm(toy):
    for _ in ("compiling", "loading"):
        assert toy.run(INTERRUPTED).split() == ["runtime", "kernel", "1"]


def test_a_disabled_compiler_is_named(toy):
    assert "UnusableSetup: NUMBA_DISABLE_JIT is set" in toy.run(NUMBA_DISABLE_JIT="1")


# Each fault stands for a release of numba that has changed one of its private parts.
CHANGED_NUMBA = """
import numba, types, warnings
from numba.core import codegen, compiler, runtime, serialize
from yt_tessvel._runtime import jit, kernel_cache
def fail(*arguments, **options):
    raise AttributeError("this numba is different")
{fault}
with warnings.catch_warnings(record=True) as caught:
    from toy.caller import answer, multiplier
    print(answer(), multiplier(2)(10), multiplier(3)(10), len(answer.stats.cache_hits))
print(jit._HelperCompiler.stops_short, len([w for w in caught if "anew" in str(w.message)]))
"""
LIBRARY = "library = jit._link_only_library(); library."
WITHOUT_OPTIONS = "jit.registry = types.SimpleNamespace(cpu_target=None); "


@pytest.mark.parametrize(
    "fault",
    [
        WITHOUT_OPTIONS + "jit.codegen = None",
        LIBRARY + "_finalize_final_module = fail",
        LIBRARY + "_get_module_for_linking = lambda self: jit.llvm.parse_assembly('')",
    ],
    ids=["missing", "raises", "loses the code"],
)
def test_numba_compiles_in_its_own_way_if_our_shortcut_fails(toy, fault):
    assert toy.run(CHANGED_NUMBA.format(fault=fault)) == "1 20 30 0\nFalse 0"


def test_a_cache_that_numba_no_longer_supports_is_passed_over_and_never_stale(toy):
    assert toy.run(CHANGED_NUMBA.format(fault="")) == "1 20 30 0\nTrue 0"
    unloadable = "compiler.CompileResult._rebuild = compiler.CompileResult._reduce = fail"
    assert toy.run(CHANGED_NUMBA.format(fault=unloadable)).startswith("1 20 30 0\nTrue ")
    toy.set_value(2)
    nameless = "kernel_cache._describe = kernel_cache._target = fail; kernel_cache.is_cold()"
    *found, warnings = toy.run(CHANGED_NUMBA.format(fault=nameless)).split()
    assert found == ["2", "20", "30", "0", "True"] and int(warnings) > 0
    assert not list(toy.root.rglob("*.nbi"))  # the index of numba's own cache
