"""The sharp method: the Delaunay method, on values that are corrected for its smearing."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._geometry.sharpening import corrections, fitted_gradients, star_volumes
from ..tessellation.blocks import Patch, Sweep
from .delaunay import Delaunay


class Sharp(Delaunay):
    """Corrects each site's values, and then interpolates them linearly."""

    def stored_columns(self, columns: Sequence[str]) -> list[str]:
        """Return the sites' corrected columns, and make any missing. The density has none."""
        names = {name: f"sharp:{name}" for name in columns if name != "density"}
        if missing := [name for name in names if names[name] not in self.sites.columns]:
            slopes = [f"sharp slope:{name}:{axis}" for name in missing for axis in "xyz"]
            volume = "sharp volume"
            self._derive([volume], [], lambda x, tets, _: star_volumes(x, tets)[:, None])
            self._derive(slopes, [volume, *missing], fitted_gradients)
            self._derive([names[n] for n in missing], [volume, *missing, *slopes], corrections)
            for name in missing:
                self.sites.columns[names[name]] += self.sites.column(name, slice(None))
            for name in (volume, *slopes):
                del self.sites.columns[name]
        return super().stored_columns([names.get(name, name) for name in columns])

    def _derive(self, names: list[str], inputs: list[str], kernel: Callable) -> None:
        """Store as new columns what a kernel makes of each block's tetrahedra and columns."""
        made = np.empty((len(names), len(self.sites)))

        def work(patch: Patch) -> None:
            if patch.start == 0:
                own = len(patch.block.starts) - 1
                rows = kernel(patch.points, patch.block.tets, patch.values)
                made[:, patch.first : patch.first + own] = rows[:own].T

        self.tessellation.sweep(Sweep("Sharpening", work, inputs))
        self.sites.columns.update(zip(names, made, strict=True))
