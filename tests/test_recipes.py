"""The recipes of docs/contributing.md work when they are followed on a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import yt_tessvel as tv
from yt_tessvel._runtime.kernel_cache import cache_folder

PAGE = (Path(__file__).parents[1] / "docs" / "contributing.md").read_text(encoding="utf-8")
START = """
import os
import numpy as np
import yt_tessvel as tv
assert tv.__file__.startswith(os.getcwd())
flow = tv.VelocityField("snapshot.hdf5")
"""


@pytest.mark.slow
def test_a_method_a_window_and_a_format_are_each_one_module_and_one_row(docs_snapshot, scratch):
    package = shutil.copytree(Path(tv.__file__).parent, scratch / "yt_tessvel")
    shutil.copy(docs_snapshot, scratch)
    checks = []
    for recipe in PAGE.split("\n## Add ")[1:]:
        module, row, check = re.findall(r"^```\w+\n# (.*?)\n(.*?)^```", recipe, re.M | re.S)
        new = package / module[0].removeprefix("New file: ")
        new.write_text(module[1], encoding="utf-8")
        name, path = row[0].removeprefix("New row in ").split(": ")
        text = (package / path).read_text(encoding="utf-8")
        start = re.search(rf"^{name} = {{\n(.*\n    for \w+ in \(\n)?", text, re.M)
        needed = f"from . import {new.stem}\n" if name == "FORMATS" else ""
        text = text[: start.start()] + needed + start[0] + row[1] + text[start.end() :]
        (package / path).write_text(text, encoding="utf-8")
        checks.append(check[1])
    assert len(checks) == 3 and all("assert " in check for check in checks)
    settings = os.environ | {"NUMBA_CACHE_DIR": str(cache_folder().parent)}
    command = [sys.executable, "-c", "\n".join([START, *checks])]
    done = subprocess.run(command, capture_output=True, text=True, env=settings)
    assert done.returncode == 0, done.stderr[-3000:]
