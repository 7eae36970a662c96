"""The memory and the cores that are used, and stopping."""

import os
import signal
import threading
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose
from references import Notes, engine, measure

from yt_tessvel._estimators import tessellation
from yt_tessvel._estimators.request import Grid
from yt_tessvel._runtime import resources
from yt_tessvel._runtime.communicator import Communicator
from yt_tessvel._runtime.thread_pool import Threads, checkpoint

GRID = Grid((0, 0, 0), (1, 1, 1), (6, 6, 6))
POINTS = np.random.default_rng(0).random((20_000, 3))


@pytest.fixture
def built(monkeypatch):
    """The size of each block that is tessellated."""
    sizes, original = [], tessellation.tessellate_block

    def counted(points, *rest):
        sizes.append(len(points))
        return original(points, *rest)

    monkeypatch.setattr(tessellation, "tessellate_block", counted)
    return sizes


def test_one_tessellation_serves_all_radii_methods_and_columns(built):
    machine = engine(POINTS, POINTS**2, columns={"heat": POINTS[:, 0]})
    measure(machine, GRID, 0.1)
    measure(machine, GRID, 0.2, method="voronoi")
    measure(machine, POINTS[:3], 0.1, columns=("heat",))
    assert sum(built) == len(POINTS)


def test_a_tight_limit_gives_small_blocks_keeps_none_and_changes_nothing(built, monkeypatch):
    monkeypatch.setattr(tessellation, "SMALL_BLOCK", 1000)
    tight = engine(POINTS, POINTS**2, memory_limit=5_000_000, workers=1)
    found = measure(tight, GRID, 0.1)["gradient"]
    assert max(built) <= 2500 and not tight._loaded.tessellation.kept
    assert_allclose(found, measure(engine(POINTS, POINTS**2), GRID, 0.1)["gradient"], atol=1e-12)


def test_a_window_whose_particles_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="the particles that .* memory_limit is 97.7 KiB"):
        measure(engine(POINTS, memory_limit=100_000), GRID, 0.1)


def test_float32_data_of_one_mass_are_held_in_under_44_bytes_a_particle():
    machine = engine(POINTS, POINTS.astype(np.float32).astype(float))
    measure(machine, POINTS[:1], 0.01)
    assert machine._loaded.nbytes < 44 * len(POINTS)


@pytest.mark.parametrize(
    ("listing", "files"),
    [
        ("0::/job/step", {"job/memory.max": "3000000", "job/step/cpu.max": "100000 100000"}),
        (
            "4:memory:/job\n2:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "3000000",
                "cpu,cpuacct/cpu.cfs_quota_us": "50000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_control_groups_limit_memory_and_cores(tmp_path, monkeypatch, listing, files):
    for name, text in {"self/cgroup": listing, "memory.max": "max", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(resources, "_PROC", tmp_path)
    monkeypatch.setattr(resources, "_CGROUP", tmp_path)
    assert resources.memory_share(2) == 1_500_000
    assert resources.core_share(1, set(range(8))) == 1


@pytest.fixture
def twelve_cores(monkeypatch):
    for name in os.environ:
        if name.startswith("SLURM_") or name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
            monkeypatch.delenv(name)
    monkeypatch.setattr(resources, "_cgroups", lambda controller: [])
    monkeypatch.setattr(resources, "allowed_cores", lambda process=0: set(range(12)))


def test_batch_limits_and_ranks_on_a_node_are_shared(twelve_cores, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "64")
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "4(x2)")
    assert (Communicator().threads.workers, Communicator().memory) == (3, 16 << 20)


@pytest.mark.parametrize("name", ["SLURM_CPUS_PER_TASK", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"])
def test_the_default_workers_respect_the_environment(twelve_cores, monkeypatch, name):
    for value, expected in {"5": 5, "4,2": 4, "99": 12, "0": 12, "": 12, "many": 12}.items():
        with monkeypatch.context() as patch:  # numba must never see these
            patch.setenv(name, value)
            assert (Communicator().threads.workers, Communicator(7).threads.workers) == (
                expected,
                7,
            )


@pytest.mark.parametrize(
    ("settings", "tasks"),
    [
        ("", 1),
        ("NTASKS=4 PROCID=0", 1),  # the batch script
        ("NTASKS=4 PROCID=0 STEP_ID=4294967290", 1),  # the shell of salloc
        ("NTASKS=4 STEP_NUM_TASKS=4 STEP_ID=0 PTY_PORT=7", 1),
        ("NTASKS=4 STEP_NUM_TASKS=1 STEP_ID=2", 1),
        ("NTASKS=4 STEP_NUM_TASKS=2 STEP_ID=0", 2),
        ("NTASKS=4 PROCID=0 STEPID=0", 4),
        ("NTASKS=4 PROCID=1", 4),
    ],
)
def test_the_tasks_of_srun_are_counted(twelve_cores, monkeypatch, settings, tasks):
    for setting in settings.split():
        monkeypatch.setenv(*f"SLURM_{setting}".split("="))
    assert resources.slurm_tasks() == tasks


def test_memory_and_cores_are_found_without_the_files_of_linux(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_PROC", tmp_path)
    for name in ("rlimit", "cpu_affinity"):
        monkeypatch.delattr(psutil.Process, name, raising=False)
    machine = SimpleNamespace(total=64 << 30, available=40 << 30)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: machine)
    assert resources.memory_share(1) - resources.memory_in_use() == pytest.approx(40 << 30, 1e-3)
    assert len(resources.allowed_cores()) == os.cpu_count()


def test_a_pool_works_with_the_threads_that_can_be_started(monkeypatch):
    start, allowed = threading.Thread.start, [True]

    def start_one(thread):
        if not allowed:
            raise RuntimeError("can't start new thread")
        allowed.pop()
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", start_one)
    assert Threads(3).map(abs, [-1, -2, -3]) == [1, 2, 3]
    with pytest.raises(RuntimeError, match="new thread"):
        Threads(3).map(abs, [-1])


def test_ctrl_c_stops_the_jobs():
    started, ended = [], threading.Event()

    def endless():
        started.append(True)
        os.kill(os.getpid(), signal.SIGINT)
        try:
            while True:
                checkpoint()
        finally:
            ended.set()

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Threads(1).run([endless, endless], lambda: None)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert ended.wait(60) and len(started) == 1


def test_an_engine_still_works_after_an_interruption():
    class Impatient(Notes):
        def progress(self, title, done, total):
            if not self.has("once"):
                self.info("once")
                raise KeyboardInterrupt

    machine = engine(POINTS, POINTS**2, reporter=Impatient())
    with pytest.raises(KeyboardInterrupt):
        measure(machine, GRID, 0.1)
    expected = measure(engine(POINTS, POINTS**2), GRID, 0.1)["gradient"]
    assert_allclose(measure(machine, GRID, 0.1)["gradient"], expected, atol=1e-12)
