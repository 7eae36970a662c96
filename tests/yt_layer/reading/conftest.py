"""Nearly all the time of these tests goes into yt's trial of its derived fields."""

import gc

import pytest
from yt.fields import field_info_container


@pytest.fixture
def derived_fields():
    """Ask for this to keep all of yt's derived fields on a file that we write."""


@pytest.fixture(autouse=True)
def quick_datasets(request, monkeypatch):
    """Leave out fluids, deposits, angular momenta and the like, except on real snapshots."""
    if not {"snapshots", "derived_fields"} & set(request.fixturenames):
        monkeypatch.setattr(field_info_container, "field_plugins", {})
        for name in ("standard_particle_fields", "particle_deposition_functions"):
            monkeypatch.setattr(field_info_container, name, lambda *arguments: None)
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    yield
    gc.set_threshold(*thresholds)
