"""Arrays that behave as those of pynbody 2.8 and swiftsimio 12 do, in all that we use of them."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import sympy
from unyt import unyt_array

#: Some of pynbody's named units, in its irreducible ones.
_NAMED = {"m_p": (1.67262192369e-27, "kg"), "km": (1e3, "m"), "cm": (1e-2, "m")}


class PynbodyUnit:
    """A product of powers, parsed from and printed as "1.00e+10 Msol h**-1"."""

    def __init__(self, text):
        self._scale, self._powers = 1.0, {}
        for word in text.split():
            name, _, power = word.replace("^", "**").partition("**")
            if name[0].isalpha():
                self._powers[name] = self._powers.get(name, 0) + Fraction(power or 1)
            else:
                self._scale *= float(name)

    def __str__(self):
        words = [name if p == 1 else f"{name}**{p}" for name, p in self._powers.items()]
        return " ".join(words if self._scale == 1 and words else [f"{self._scale:.2e}", *words])

    def irrep(self):
        parts = [(*_NAMED.get(name, (1, name)), power) for name, power in self._powers.items()]
        words = (f"{size ** float(power)!r} {base}**{power}" for size, base, power in parts)
        return PynbodyUnit(" ".join([repr(self._scale), *words]))

    def ratio(self, other):
        mine, theirs = self.irrep(), PynbodyUnit(other).irrep()
        assert mine._powers == theirs._powers
        return mine._scale / theirs._scale


class NoUnit(PynbodyUnit):
    def __init__(self):
        super().__init__("")


class SimArray(np.ndarray):
    def conversion_context(self):
        return self._context


def pynbody_array(numbers, units=None, **context):
    """An array of a snapshot whose properties hold `context`: a and h."""
    array = np.array(numbers, dtype=float).view(SimArray)
    array.units, array._context = PynbodyUnit(units) if units else NoUnit(), context
    return array


class cosmo_array(unyt_array):
    pass


def swiftsimio_array(numbers, units, comoving, a, exponent):
    """An array that is physical, or else becomes so when it is multiplied by a**exponent."""
    array = cosmo_array(np.array(numbers, dtype=float), units)
    array.comoving = comoving
    array.cosmo_factor = SimpleNamespace(expr=sympy.Symbol("a") ** exponent, scale_factor=a)
    return array
