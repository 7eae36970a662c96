"""The docs are true: their ```python blocks run, and their lists match the code.

A page's blocks share one namespace, in a new folder that holds snapshot.hdf5. A block marked
```py is not run.
"""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import yt_tessvel as tv
from yt_tessvel._cli.parser import COMMANDS, parse
from yt_tessvel._estimators.methods import METHODS
from yt_tessvel._estimators.windows import WINDOWS
from yt_tessvel._yt.results.fields import TABLE

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
#: tests/examples runs the page on haloes, which needs a real catalogue.
RUN_HERE = [page for page in PAGES if page.name != "haloes.md"]


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    """Each block, after enough blank lines that a traceback points into the page."""
    text = text_of(page)
    found = re.finditer(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, match.start(1)) + match[1] for match in found]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in RUN_HERE if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_python_of_a_page_runs(page, docs_snapshot, scratch, capsys):
    """It must not print NaN or leave an empty file, and its own assertions must hold."""
    shutil.copy(docs_snapshot, scratch)
    namespace = {"__name__": "__main__"}
    try:
        for block in blocks(page, "python"):
            exec(compile(block, str(page), "exec"), namespace)
    finally:
        plt.close("all")
    printed, written = capsys.readouterr().out, set(scratch.iterdir()) - {scratch / "snapshot.hdf5"}
    assert printed or written or "assert " in "".join(blocks(page, "python"))
    assert not re.search(r"\b(nan|inf)\b", printed)
    assert all(file.stat().st_size for file in written)
    for picture in scratch.glob("*.png"):
        assert len(np.unique(plt.imread(picture).reshape(-1, 4).round(2) @ [1, 1e2, 1e4, 0])) > 30


def test_links_and_pictures_exist():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\((?!https?:)([\w./-]+\.\w+)[#)]", text_of(page))
    ]
    assert links and not [str(link) for link in links if not link.exists()]


def test_the_list_of_fields_is_the_table():
    """On a failure, paste the expected rows into docs/fields.md."""
    default, asked = [], []
    for field in TABLE.values():
        unit = field.unit or ("H(z)" if field.needs_hubble and "class" not in field.name else "1")
        row = f"| `{field.name}` | {unit} | {field.definition} |"
        (default if field.is_default else asked).append(row)
    sections = text_of(DOCS / "fields.md").split("\n## ")
    rows = [re.findall(r"^\| `.*", section, re.MULTILINE) for section in sections[1:3]]
    assert rows == [default, asked]


def test_the_lists_of_methods_and_windows_are_the_tables():
    rows = re.findall(r'^\| `"(.*?)"` \| (.*?) \|', text_of(DOCS / "choosing.md"), re.MULTILINE)
    assert rows == [(row.name, row.summary) for row in (*METHODS.values(), *WINDOWS.values())]


def test_the_reference_has_everything_public():
    found = re.findall(
        r"^\.\. auto\w+:: yt_tessvel\.(\w+)$", text_of(DOCS / "api.md"), re.MULTILINE
    )
    assert set(found) == set(tv.__all__) - {"__version__"}


def test_the_readme_and_the_site_list_every_page():
    for page in set(DOCS.glob("*.md")) - {DOCS / "index.md"}:
        assert f"(docs/{page.name}" in text_of(ROOT / "README.md")
        assert f"\n{page.stem}\n" in text_of(DOCS / "index.md")


def test_the_citation_has_this_version():
    assert f"\nversion: {tv.__version__}\n" in text_of(ROOT / "CITATION.cff")


def test_the_command_line_page_has_every_option_and_its_examples_parse(capsys):
    page = DOCS / "command-line.md"
    for command in COMMANDS:
        with pytest.raises(SystemExit):
            parse([command, "--help"])
    options = set(
        re.findall(r"^  (?:-\w[^,]*, )?(--[\w-]+)", capsys.readouterr().out, re.MULTILINE)
    )
    assert len(options) > 20 and not {o for o in options if f"`{o}" not in text_of(page)}
    examples = re.findall(r"yt-tessvel (.*)", "".join(blocks(page, "sh")))
    assert examples and all(parse(shlex.split(line)).command for line in examples)
