"""Run one job in a fresh process, and report its time and peak memory."""

import importlib.metadata
import importlib.util
import json
import os
import re
import statistics
import subprocess
import sys
from pathlib import Path
from time import perf_counter

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))


def measure(job, repeats=1, ranks=0, env=None, python=sys.executable, **options):
    """Return the report of a function such as "jobs.grid", as the `median` of some runs.

    If the function reports no time, it is that from the start of Python to its end.
    """
    words = [HERE / "harness.py", job, json.dumps(options, default=str)]
    reports = []
    for _ in range(repeats):
        start = perf_counter()
        if ranks:
            from launching import mpirun

            status, output = mpirun(ranks, *words, timeout=7200)
        else:
            settings = os.environ | (env or {})
            done = subprocess.run([python, *words], capture_output=True, text=True, env=settings)
            status, output = done.returncode, done.stdout + done.stderr
        taken = perf_counter() - start
        if status:
            raise RuntimeError(f"{job} failed:\n{output[-3000:]}")
        shares = [{"time": taken} | json.loads(x) for x in re.findall(r"REPORT(.*?)END", output)]
        reports.append(shares[0] | {key: max(s[key] for s in shares) for key in ("time", "gib")})
    return median(reports)


def median(reports):
    """Return the first report, with the median time and the greatest memory of them all."""
    middle = statistics.median(report["time"] for report in reports)
    return reports[0] | {"time": middle, "gib": max(report["gib"] for report in reports)}


def memory(key="VmHWM"):
    """Return this process's peak memory in GiB, or with "VmRSS" its present size."""
    return int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20


def command(words):
    """Run ``yt-tessvel``. The report has no time, so that of the whole process counts."""
    from yt_tessvel._cli.main import main

    sys.argv[1:] = words  # as the installed script calls it
    if main():
        sys.exit(1)
    return {}


def hide_missing_plugins():
    """Keep yt from loading frontends that the installed version has, but this checkout lacks."""
    listed = importlib.metadata.entry_points
    package = Path(importlib.util.find_spec("yt_tessvel").origin).parent

    def exists(point):
        top, *parts = point.module.split(".")
        return top != package.name or package.joinpath(*parts).with_suffix(".py").exists()

    def entry_points(**which):
        return (
            importlib.metadata.EntryPoints(filter(exists, listed(**which))) if which else listed()
        )

    importlib.metadata.entry_points = entry_points


if __name__ == "__main__":
    if "TESSVEL_OTHER_CHECKOUT" in os.environ:
        hide_missing_plugins()
    module, name = sys.argv[1].split(".")
    report = getattr(__import__(module), name)(**json.loads(sys.argv[2]))
    print(f"REPORT{json.dumps({'gib': memory(), **report})}END", flush=True)
