"""What sampling by particles does to power spectra: the corrections, and the errors that remain.

A measured mode is the true one times a gain, plus noise. The gain follows from x, the wave number
times the effective spacing, and from how far the flow has collapsed on that scale. The noise shows
in the vorticity. The constants were fitted to samples of particle-mesh runs in boxes of 50 to 600
Mpc/h, at z = 0 and 1. tests/benchmarks/spectra_accuracy.py tries them on any other run.
"""

from typing import NamedTuple

import numpy as np

from .._estimators.spectra import FITTED_SHELLS, Measured, Shells, shell_spectra


class _Loss(NamedTuple):
    """The logarithm of a method's squared gain, over x², and its uncertainty."""

    #: In a flow that does not depend on where the particles are, the factors of 1, x² and x⁴. One
    #: alone is exact to x². More are a rough fit, for a loss that must be measured in each flow.
    smooth: tuple[float, ...]
    #: In a collapsed flow, the factors of the first few terms in `_gain`.
    collapsed: tuple[float, ...]
    #: The relative error of a corrected spectrum at x = 1, in each kind of flow.
    errors: tuple[float, float]
    #: The least noise from an eighth of the particles over that from all is a·exp(−b x²): (a, b).
    eighth_noise: tuple[float, float] = (7, 0.28)
    #: What a random sample adds to `collapsed`, over x² and the collapse.
    at_random: float = 0
    #: The relative error for each unit of `_variance` beyond the fits. Where streams cross in much
    #: of the volume, even a fine sheet and a fine tessellation differ by up to twice this.
    overlap_error: float = 0.03
    #: Whether the field is linear between the particles.
    is_linear: bool = True


_LOSSES = {
    "delaunay": _Loss((-1 / 6,), (-0.133, -0.057), (0.006, 0.01)),
    "voronoi": _Loss((-1 / 12,), (-0.069, -0.081), (0.007, 0.018), is_linear=False),
    "sheet": _Loss((-1 / 6,), (-0.14, -0.023), (0.01, 0.06), overlap_error=0.015),
    "sharp": _Loss(
        (0.04, -0.056, 0.0035),
        (0.033, 0, -0.0718, 0.00599, 0.0134, -0.0123, -0.0188),
        (0.008, 0.008),
        (14, 0.7),
        at_random=0.0057,
        overlap_error=0.015,
    ),
}
#: A method without a row is corrected as the Delaunay method is, with wide errors.
_UNFITTED = _LOSSES["delaunay"]._replace(errors=(0.1, 0.1))
#: The collapse is k³ P_δθ² / (2π² P_θθ x²), taken near this x. The flow is half smooth and half
#: collapsed at the second value, and the fits end at the third.
_COLLAPSE_AT, _HALF_COLLAPSED, _MOST_COLLAPSE = 1.3, 0.06, 1.7
#: What a rough fit adds to the relative error at x = 1.
_ROUGH_ERROR = 0.03
#: The x at which the fits end. Beyond it the correction stays as it is, and the errors take over.
_LAST_X = 2.5
#: The noise in P_θθ over that in P_ωω. It would be a half if the noise had no direction.
_THETA_NOISE = 0.55
#: The share of solenoidal motion above which the vorticity may well be resolved.
_SWIRLING = 0.05
#: The noise is known to this share of itself, and a random sample's shot noise to this.
_NOISE_ERROR, _SHOT_ERROR = 0.6, 0.01
#: The x up to which θ shows how far δ strays from it, and the least scatter of P_δθ / P_θθ.
_RESOLVED_X, _CURVE_ERROR = 2.0, 0.005
#: The variance that noise gives a spectrum, over that from Gaussian noise.
_LUMPINESS = 1.4
#: Chance changes each halo's mass, and so P_δδ at all k. This is its relative variance, times N.
_HALO_SCATTER = 40
#: A lattice of step d folds short waves onto long ones, which adds this share of P_δδ at kd = 1.
_FOLDED = 0.003
#: The relative error that rounding and the mesh leave, and that which thinning adds.
_LEAST_ERROR, _THINNING_ERROR = 0.003, 0.05
#: The spectra that are sums over the particles, and owe nothing to the tessellation.
_DEPOSITED = ("delta_delta", "compressive_momentum", "solenoidal_momentum")


class Estimate(NamedTuple):
    """Spectra and their errors, in the units of `Measured`."""

    k: np.ndarray
    modes: np.ndarray
    powers: Shells
    errors: Shells
    #: The shot noise that was taken from P_δδ.
    shot_noise: float


class _Sampled(NamedTuple):
    """One quantity of one flow, such as θ, as its particles sampled it."""

    #: Its measured spectrum, and the part of that which may be noise.
    power: np.ndarray
    noise: np.ndarray
    #: The factor that sampling has put on its modes, and the relative error of that squared.
    gain: np.ndarray
    gain_error: np.ndarray
    #: From 0 to 1: how far the particles have lost it altogether.
    lost: np.ndarray


def needs_eighth(flow: Measured, corrected: bool) -> bool:
    """Return whether the noise must be told from the vorticity, by `measure_eighth`.

    Otherwise all of the vorticity counts as noise, which only widens the errors.
    """
    modes, solenoidal, compressive = (
        flow.spectra[name][:FITTED_SHELLS] for name in ("modes", "solenoidal", "compressive")
    )
    return corrected or bool(modes @ solenoidal > _SWIRLING * modes @ compressive)


def needs_delaunay(flow: Measured, corrected: bool) -> bool:
    """Return whether the method's loss must be measured against the Delaunay method's known one."""
    return corrected and len(_loss(flow).smooth) > 1 and _collapse(flow)[0] < 3 * _HALF_COLLAPSED


def _loss(flow: Measured) -> _Loss:
    return _LOSSES.get(str(flow.details["method"]), _UNFITTED)


def _collapse(flow: Measured) -> np.ndarray:
    """Return how far the flow has collapsed at the spacing, as each shell sees it."""
    k = flow.spectra["k"]
    collapse = _variance(flow) / (k * flow.spacing) ** 2
    # No shell looks further than itself or the fitted ones, so that none depends on `dims`.
    seen = np.minimum(np.maximum(k, k[:FITTED_SHELLS][-1]), _COLLAPSE_AT / flow.spacing)
    return np.minimum(np.interp(seen, k, collapse), _MOST_COLLAPSE)


def _variance(flow: Measured) -> np.ndarray:
    """Return the variance of the part of δ that follows θ, for each unit of ln k."""
    volume = flow.modes.sides.prod()
    return _following(flow.spectra) * volume * flow.spectra["k"] ** 3 / (2 * np.pi**2)


def estimate(one: Measured, other: Measured, corrected: bool, thinned: bool) -> Estimate:
    """Return the cross-spectra of two flows, which may be the same one, with their errors.

    The velocity's spectra are those of the momentum, if that was measured.
    """
    raw = one.spectra if one is other else shell_spectra(one.modes, other.modes)
    a, b = (_quantities(flow, len(raw["k"]), thinned) for flow in (one, other))

    # Two flows share their noise only as far as they share their vorticity, or their particles.
    shares = [_ratio(flow["omega_omega"].noise, flow["omega_omega"].power) for flow in (a, b)]
    share = np.sqrt(shares[0] * shares[1])
    densities = [flow["delta_delta"].power for flow in (a, b)]
    has_shot = one.is_random and np.allclose(densities, raw["delta_delta"], 1e-4, 0)
    shot, momentum_shot = np.sqrt(np.multiply(one.shot_noise, other.shot_noise)) * has_shot
    noises = _noises(raw, share, shot, momentum_shot) | {"delta_theta": 0 * share}

    pairs = {name: (a[name], b[name]) for name in raw.keys() & noises.keys() - {"delta_theta"}}
    pairs["delta_theta"] = a["delta_delta"], b["theta_theta"]
    best = {name: (raw[name] - noises[name]) / (p.gain * q.gain) for name, (p, q) in pairs.items()}

    def error_of(name: str) -> np.ndarray:
        is_mixed = name == "delta_theta"
        part = 0 if is_mixed else _SHOT_ERROR if has_shot and name in _DEPOSITED else _NOISE_ERROR
        doubt = part * np.minimum(*(each.noise for each in pairs[name]))
        return _error(best[name], *pairs[name], doubt, raw["modes"] / (1 if is_mixed else 2))

    if has_shot:
        shift, left = _chance(raw, best, error_of("theta_theta"), shot, one.spacing)
        delta, theta = pairs["delta_theta"]
        signal, following = np.maximum(delta.power - shot, 0), _following(best).clip(0)
        best["delta_theta"] -= shift
        best["delta_delta"] -= 2 * shift * _ratio(best["delta_theta"], best["theta_theta"])
        pairs["delta_theta"] = delta._replace(power=signal + left * shot, noise=left * shot), theta
        delta = delta._replace(power=delta.power - (1 - left) * np.minimum(following, signal))
        pairs["delta_delta"] = delta, delta

    asked = slice(one.shells)
    powers = {name: (best if corrected else raw)[name][asked] for name in pairs}
    errors = {
        name: np.hypot(error_of(name)[asked], powers[name] - best[name][asked]) for name in pairs
    }
    for each in powers, errors:
        for part in ("compressive", "solenoidal"):
            each[part] = each.pop(f"{part}_momentum", each[part])
        each["velocity"] = each["compressive"] + each["solenoidal"]
    return Estimate(
        raw["k"][asked], raw["modes"][asked].astype(int), powers, errors, shot * corrected
    )


def _chance(
    raw: Shells, best: Shells, theta_error: np.ndarray, shot: float, spacing: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return what δ's shot noise has added to P_δθ, and the share of that variance which is left.

    In a shell of few modes the noise follows θ by chance. But P_δθ / P_θθ is about a + b k², and
    strays from that only as far as δ strays from θ. So each of the first shells is drawn towards
    that curve by the share of its variance that is shot noise, as in a Wiener filter.
    """
    shift, left = 0 * raw["k"], raw["k"] ** 0
    at = np.flatnonzero((best["theta_theta"] > 3 * theta_error)[:FITTED_SHELLS])
    x, modes, power = raw["k"][at] * spacing, raw["modes"][at], best["theta_theta"][at]
    if np.count_nonzero(x < _RESOLVED_X) < 4:
        return shift, left
    ratio, noise = best["delta_theta"][at] / power, shot / (power * modes)
    straying = (best["delta_delta"] - _following(best))[at] / (power * modes)
    own = max(np.average(straying, weights=(x < _RESOLVED_X) * modes / noise**2), 0)
    variance = noise + own + ratio**2 * (_CURVE_ERROR**2 + (theta_error[at] / power / 2) ** 2)
    basis = np.linalg.qr(np.c_[x**0, x**2] / np.sqrt(variance)[:, None])[0]
    # This takes the curve out of the ratios, and divides what is left by its variance.
    weights = (np.eye(len(at)) - basis @ basis.T) / np.sqrt(np.outer(variance, variance))
    # Shells that fit the curve badly, as they do if δ has nothing to do with θ, are left to differ.
    weights /= max(ratio @ weights @ ratio / (2 * (len(at) - 2)), 1) ** 2
    shift[at], left[at] = noise * power * (weights @ ratio), 1 - noise * weights.diagonal()
    return shift, left


def _error(
    best: np.ndarray, one: _Sampled, other: _Sampled, doubt: np.ndarray, modes: np.ndarray
) -> np.ndarray:
    """Return the error of a corrected spectrum of two quantities.

    `doubt` is the error of the noise that they share, and `modes` counts the independent products.
    """
    signal = [np.maximum(each.power - each.noise, 0) for each in (one, other)]
    scatter = (signal[0] * other.noise + signal[1] * one.noise + one.noise * other.noise) / modes
    error = np.sqrt(_LUMPINESS * scatter + doubt**2) / (one.gain * other.gain)
    error = np.hypot(error, best * (one.gain_error + other.gain_error) / 2)
    # Where the particles see nothing, the spectrum may still be as high as where they last did.
    lost, most = np.maximum(one.lost, other.lost), abs(best) + error
    last_seen = most[max(np.count_nonzero(lost == 0) - 1, 0)]
    return np.hypot(error, lost * np.maximum(most, last_seen))


def _noises(
    spectra: Shells, share: np.ndarray, shot: np.ndarray, momentum_shot: np.ndarray
) -> Shells:
    """Return the noise in each spectrum, from its share of the vorticity and from shot noise."""
    curl, solenoidal, ones = share * spectra["omega_omega"], share * spectra["solenoidal"], share**0
    most = abs(spectra["theta_theta"]), abs(spectra["compressive"])
    return {
        "theta_theta": np.clip(_THETA_NOISE * curl, -most[0], most[0]),
        "omega_omega": curl,
        "compressive": np.clip(_THETA_NOISE * solenoidal, -most[1], most[1]),
        "solenoidal": solenoidal,
        "delta_delta": shot * ones,
        "compressive_momentum": momentum_shot / 3 * ones,
        "solenoidal_momentum": momentum_shot * 2 / 3 * ones,
    }


def _quantities(flow: Measured, shells: int, thinned: bool) -> dict[str, _Sampled]:
    """Return how a flow's quantities were sampled in the first shells, by their spectra's names."""
    spectra, loss = flow.spectra, _loss(flow)
    # Each shell stands at the wave number of its power, which matters for a flow of a few waves.
    square = _ratio(_gradient(spectra), spectra["compressive"] + spectra["solenoidal"])
    x = np.where(square > 0, np.sqrt(square), spectra["k"]) * flow.spacing
    share = _noise_share(flow, loss, x)
    gain, gain_error = _gain(flow, loss, np.minimum(x, _LAST_X), share * spectra["omega_omega"])
    gain_error = np.hypot(gain_error, _THINNING_ERROR * (1 + x) * thinned)
    interpolated = gain, gain_error, np.clip((x - _LAST_X) / 2, 0, 1)

    # Any other sample has less noise than a random one, and no more than δ strays from θ.
    straying = spectra["delta_delta"] - _following(spectra)
    poisson = np.clip(straying / flow.shot_noise[0], flow.is_random, 1)
    noises = _noises(spectra, share, *np.outer(flow.shot_noise, poisson))
    aliases = (spectra["k"] / (2 * flow.modes.nyquist - spectra["k"])) ** 8
    folded = _FOLDED * (spectra["k"] * flow.mean_spacing) ** 4 * (not flow.is_random)
    folded = np.minimum(
        folded, _ratio(flow.shot_noise[0] * x**0, spectra["delta_delta"]).clip(0, 1)
    )
    variance = aliases**2 + folded**2 + _LEAST_ERROR**2 + _HALO_SCATTER * noises["delta_delta"]
    deposited, found = (x**0, np.sqrt(variance), 0 * x), {}
    for name in spectra.keys() & noises.keys():
        how = deposited if name in _DEPOSITED else interpolated
        found[name] = _Sampled(*(each[:shells] for each in (spectra[name], noises[name], *how)))
    return found


def _gain(
    flow: Measured, loss: _Loss, x: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the factor on the velocity's modes in each shell, and its square's relative error.

    `noise` is that in P_ωω.
    """
    spectra, collapse = flow.spectra, _collapse(flow)
    overlap = np.clip(loss.overlap_error * (_variance(flow) - _MOST_COLLAPSE * x**2), 0, 0.3)
    weight = 1 / (1 + (collapse / _HALF_COLLAPSED) ** 2)
    error = np.dot(loss.errors, [weight, 1 - weight]) * x**2 + overlap
    smooth = loss.is_linear * flow.in_step * (x / flow.spacing) ** 2
    if flow.delaunay is None:
        smooth += x**2 * np.polyval(loss.smooth[::-1], x**2)
        error += (len(loss.smooth) > 1) * weight * _ROUGH_ERROR * x**2
    else:
        ratio = _ratio(_gradient(spectra), _gradient(flow.delaunay))
        smooth += np.log(np.clip(np.where(ratio > 0, ratio, 1), 0.9, 1 + x**2)) - x**2 / 6
    # The noise over the signal grows about as x³, and this is its excess over the usual factor.
    noisiness = np.log(np.clip(_ratio(noise, 0.008 * x**3 * spectra["theta_theta"]), 0.37, 7.4))
    terms = (
        x**0,
        collapse,
        x**2,
        x**4,
        collapse * x**2,
        noisiness * x**2,
        np.log(collapse + 0.02) * x,
    )
    collapsed = x**2 * sum(map(np.multiply, loss.collapsed, terms))
    collapsed += flow.is_random * loss.at_random * np.minimum(collapse, 0.6) * x**4
    return np.exp((weight * smooth + (1 - weight) * collapsed) / 2), np.hypot(error, _LEAST_ERROR)


def _noise_share(flow: Measured, loss: _Loss, x: np.ndarray) -> np.ndarray:
    """Return the share of P_ωω that is noise, in each shell.

    An eighth of the particles sees the same vorticity with many times the noise. What it does not
    share with all of them is that noise, which is scaled back to the spacing of all.
    """
    share = np.ones(len(x))
    if flow.eighth is not None:
        # Its last shell is not whole if its mesh ends there.
        count = len(flow.eighth[0]["k"])
        count -= flow.eighth[0]["modes"][-1] != flow.spectra["modes"][count - 1]
        alone, crossed, own = (each["omega_omega"][:count] for each in (*flow.eighth, flow.spectra))
        times, slope = loss.eighth_noise
        # A lattice has half the noise of random points, but an eighth of it is random.
        times *= np.interp(flow.spacing / flow.mean_spacing, (1, 1.15), (2, 1))
        noise = np.maximum(alone - _ratio(crossed**2, own), 0)
        noise /= np.maximum(times * np.exp(-slope * x[:count] ** 2), 1)
        share[:count] = _ratio(noise, np.sqrt(np.hypot(noise**2, own**2)))  # it tends to 1
    return share


def _following(spectra: Shells) -> np.ndarray:
    """Return the part of P_δδ that follows θ, which holds no shot noise."""
    return _ratio(spectra["delta_theta"] ** 2, spectra["theta_theta"])


def _gradient(spectra: Shells) -> np.ndarray:
    """Return the spectrum of the whole velocity gradient."""
    return spectra["theta_theta"] + spectra["omega_omega"]


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Return a quotient, which is 0 where the divisor is."""
    return np.divide(above, below, out=np.zeros(len(above)), where=below != 0)
