"""Tables of points and of spectra, which astropy reads and writes.

astropy is imported only when it is used, since that takes half a second.
"""

from .reading import read_table
from .table import Column, Table

__all__ = ["Column", "Table", "read_table"]
