"""Imports point down the layers of docs/architecture.md, and never run in a cycle."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import yt_tessvel

PACKAGE = Path(yt_tessvel.__file__).parent
LAYERS = [
    "__main__",
    "_cli",
    "_plots",
    "_yt",
    "_survey",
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
    """Yield each module's name in parts, with that of each thing which it imports, anywhere."""
    for file in PACKAGE.rglob("*.py"):
        module = file.relative_to(PACKAGE).with_suffix("").parts
        package = ".".join(["yt_tessvel", *module[:-1]])
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((module, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((module, [*source.split("."), alias.name]) for alias in node.names)


def module_of(parts):
    """Return the parts of the module of ours that holds an imported name."""
    for size in range(len(parts), 0, -1):
        path = PACKAGE.joinpath(*parts[1:size])
        if size > 1 and path.with_suffix(".py").is_file():
            return tuple(parts[1:size])
        if (path / "__init__.py").is_file():
            return (*parts[1:size], "__init__")


def own_imports():
    """Return the pairs of our modules of which the first imports the second."""
    found = {(module, module_of(parts)) for module, parts in imports() if parts[0] == "yt_tessvel"}
    # The package's own __init__ only gathers the public names.
    return {pair for pair in found if ("__init__",) not in pair and pair[0] != pair[1]}


def test_no_import_points_up():
    found = {(module[0], other[0]) for module, other in own_imports()}
    assert found and not [pair for pair in found if LAYERS.index(pair[0]) > LAYERS.index(pair[1])]


def test_the_entries_of_no_folder_import_each_other_in_a_cycle():
    """An entry is a module or a whole folder. Imports in functions and for typing count too."""
    needs = defaultdict(set)
    for module, other in own_imports():
        depth = next(k for k, (a, b) in enumerate(zip(module, other, strict=False)) if a != b)
        needs["/".join(module[: depth + 1])].add("/".join(other[: depth + 1]))
    assert len(list(TopologicalSorter(needs).static_order())) >= len(LAYERS)


def test_libraries_stay_in_their_layers():
    found = {(module[0], parts[0]) for module, parts in imports() if parts[0] in NOT_BELOW}
    assert found and not [
        (layer, library)
        for layer, library in found
        if LAYERS.index(layer) > LAYERS.index(NOT_BELOW[library])
    ]


def test_kernels_live_where_the_cache_looks():
    makers = ("kernel", "helper", "inline", "intrinsic")
    layers = {at[0] for at, parts in imports() if parts[0] == "numba" or parts[-1] in makers}
    assert layers == {"_geometry", "_runtime"}
