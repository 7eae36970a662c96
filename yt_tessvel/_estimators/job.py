"""One request, with all that the paths need to answer it."""

from typing import cast

import numpy as np

from .centres import Centres
from .loaded import LoadedParticles
from .memory import Budget
from .methods import METHODS
from .request import Request
from .rows import RowLayout, output_bytes
from .windows import WINDOWS
from .windows.protocol import ExactWindow, FourierWindow


class Job:
    """A request bound to particles and centres. Its lengths are in the geometry layer's unit."""

    def __init__(
        self, loaded: LoadedParticles, centres: Centres, request: Request, budget: Budget
    ) -> None:
        self.loaded, self.centres, self.request, self.budget = loaded, centres, request, budget
        self.space, self.comm, self.reporter = loaded.space, loaded.comm, loaded.reporter
        self.method, self.window_kind = METHODS[request.method], WINDOWS[request.window]
        self.estimator = loaded.estimator(self.method)
        self.window = self.window_kind.load()(centres, request.tolerance)
        self.layout = RowLayout(request)
        self.radii = [radius / self.space.unit for radius in request.radii]
        #: The region in which the field is known, or None in a periodic box.
        self.hull = loaded.hull(self.estimator.sites)
        #: The mean distance between the particles that define the field.
        self.spacing = (loaded.volume(self.estimator.sites) / self.estimator.sites.total) ** (1 / 3)

    @property
    def held_bytes(self) -> int:
        """The memory that the particles and the results take."""
        return self.loaded.nbytes + output_bytes(self.centres.count, self.request)

    @property
    def exact_window(self) -> ExactWindow:
        """The window, where its row in the table says that it is exact."""
        assert self.window_kind.is_exact
        return cast(ExactWindow, self.window)

    @property
    def fourier_window(self) -> FourierWindow:
        """The window, where its row in the table says that it has a transform."""
        assert self.window_kind.has_transform
        return cast(FourierWindow, self.window)

    def named(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Return the (rows, centres) averages of the layout as the values of a `Measurement`."""
        return self.layout.named(rows, self.centres.shape, self.space.unit)

    def length(self, value: float) -> str:
        """Return a length in words, for a message."""
        return self.reporter.length(value * self.space.unit)
