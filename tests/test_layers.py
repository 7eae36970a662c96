"""Imports point down the layers of docs/architecture.md."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import yt_tessvel

PACKAGE = Path(yt_tessvel.__file__).parent
LAYERS = [
    "__main__",
    "_cli",
    "_plots",
    "_yt",
    "_stats",
    "theory",
    "_simulation",
    "_estimators",
    "_geometry",
    "_runtime",
    "_errors",
    "_version",
]
#: The lowest layer that may import each library.
NOT_BELOW = {"yt": "_yt", "unyt": "_yt", "matplotlib": "_yt"}


def imports():
    """(the importing layer, the imported module's name in parts)."""
    for file in PACKAGE.rglob("*.py"):
        *folders, name = file.relative_to(PACKAGE).with_suffix("").parts
        package, layer = ".".join(["yt_tessvel", *folders]), [*folders, name][0]
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import) and layer != "__init__":
                yield from ((layer, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and layer != "__init__":
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((layer, [*module.split("."), alias.name]) for alias in node.names)


def test_no_import_points_up():
    found = {(layer, parts[1]) for layer, parts in imports() if parts[0] == "yt_tessvel"}
    assert found and not [pair for pair in found if LAYERS.index(pair[0]) > LAYERS.index(pair[1])]


def test_libraries_stay_in_their_layers():
    found = {(layer, parts[0]) for layer, parts in imports()}
    for layer, library in found:
        assert LAYERS.index(layer) <= LAYERS.index(NOT_BELOW.get(library, "_version")), (
            layer,
            library,
        )


def test_kernels_live_where_the_cache_looks():
    makers = ("kernel", "helper", "inline", "intrinsic")
    layers = {layer for layer, parts in imports() if parts[0] == "numba" or parts[-1] in makers}
    assert layers == {"_geometry", "_runtime"}
