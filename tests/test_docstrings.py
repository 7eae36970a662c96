"""Everything public has numpydoc sections, and the examples in them run."""

import doctest
import inspect
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest
import yt

import yt_tessvel as tv


def public():
    """Each public function and class, by its name."""
    found = {name: getattr(tv, name) for name in tv.__all__}
    found |= {f"theory.{name}": getattr(tv.theory, name) for name in tv.theory.__all__}
    for kind in (tv.VelocityField, tv.Survey):
        methods = (name for name in vars(kind) if not name.startswith("_"))
        found |= {f"{kind.__name__}.{name}": getattr(kind, name) for name in methods}
    return {name: thing for name, thing in found.items() if callable(thing)}


@pytest.fixture(scope="module")
def given(docs_snapshot):
    """The names that an example may use without defining them."""
    flow = tv.VelocityField(docs_snapshot)
    grid = flow.covering_grid((12, "Mpccm/h"), 16, fields=["delta"])
    return {"np": np, "yt": yt, "tv": tv, "flow": flow, "grid": grid}


@pytest.mark.parametrize(("name", "thing"), public().items())
def test_every_parameter_is_described_and_there_is_an_example(name, thing):
    text = inspect.getdoc(thing)
    described = text.partition("Parameters\n----------")[2]
    parameters = set(inspect.signature(thing).parameters) - {"self"}
    assert not [parameter for parameter in parameters if parameter not in described]
    assert "Examples\n--------" in text and ">>>" in text


@pytest.mark.slow
@pytest.mark.parametrize(("name", "thing"), {"package": tv, **public()}.items())
def test_the_examples_run(name, thing, given, docs_snapshot, scratch):
    shutil.copy(docs_snapshot, scratch)
    test = doctest.DocTestParser().get_doctest(thing.__doc__, dict(given), name, name, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    try:
        failed, attempted = runner.run(test)
    finally:
        plt.close("all")
    assert attempted and not failed
