"""`debias`: the whole correction on numpy arrays, which may carry astropy units. It needs no CASA."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays.planes import Window
from .arrays.units import Unit, convert_level
from .cube.baseline import subtract_base_level
from .cube.chunks import ArrayLayer, Cube
from .cube.engine import build_engine
from .cube.runner import runner_for
from .errors import PolbiasError, PolbiasWarning, unknown_choice
from .estimators.block import make_options
from .estimators.table import ESTIMATORS, METHODS, needs_angle
from .maps.checks import CubeChecks
from .maps.choice import choose_method
from .maps.job import MapsJob
from .maps.settings import ANGLE_MODES, MapSettings
from .noise.base_level import parse_baseline
from .noise.model import NoiseSpec
from .parameters import check_correlation_fwhm


@dataclass(frozen=True)
class Debiased:
    """The result of `debias`. Masked pixels are NaN."""

    intensity: np.ndarray
    """P*, in the unit of Q. It is signed: clipping it would bring the bias back."""
    angle: np.ndarray
    """The polarisation angle in degrees, in (-90, 90]."""
    method: str
    """The method that was used; never 'auto'."""
    sigma: float | np.ndarray
    """The median noise of each plane, or NaN where it is unknown. A float for a single plane."""
    reason: str
    """Why that method was used, and whether Stokes I guided it."""
    warnings: list[str]


def debias(
    q: Any,
    u: Any,
    method: str = "auto",
    boxsize: int = 5,
    sigma: Any = None,
    *,
    sigmau: Any = None,
    noisecorrelation: float | None = None,
    pb: Any = None,
    cfactor: float = 1.2,
    angle: Any = None,
    i: Any = None,
    anglemode: str = "auto",
    baseline: Any = "",
) -> Debiased:
    """Polarised intensity without its noise bias, and the angle.

    Parameters
    ----------
    q, u
        Stokes Q and U. The last two axes are the sky. NaN, infinity or a numpy mask marks missing data.
    method
        'auto', 'adaptive', 'mmf' or another name from docs/reference/methods.md.
    boxsize
        The side of the box of 'mmf': odd, from 3.
    sigma, sigmau
        The noise of Q, and of U where it differs: a number, one number per plane, or a map.
        It is measured if not given.
    noisecorrelation
        The FWHM of the noise autocorrelation in pixels, 0 for white noise. It is measured if not given.
    pb
        The primary beam by which Q and U were divided.
    cfactor
        C of 'signed-wk'.
    angle
        For 'known-angle': the angle in degrees, as a number or a map.
    i
        Stokes I, on the pixels and at the beam of Q. It guides 'adaptive', whose blank sky then has the
        Gaussian noise of Q.
    anglemode
        'pixel' for the angle of each pixel's own Q and U, or 'filtered' for that of the method. 'auto' is
        'filtered', except that under 'adaptive' a pixel of S/N 3 and above gets its own angle.
    baseline
        'constant', 'plane', 'rows', 'columns' or a list of these: a base level that is fitted on blank sky
        and taken out of Q and U. On a foreground that fills the map, it removes the sky.

    Astropy quantities are converted: intensities to the unit of `q`, and `angle` to degrees. The result
    holds plain numbers in these units.

    Raises `PolbiasError` for bad input, and for a method whose noise cannot be measured. Each entry
    of the result's `warnings` is also issued as a `PolbiasWarning`.
    """
    method = str(method).strip().lower()
    if method not in METHODS:
        raise unknown_choice("method", method, METHODS)
    if method in ESTIMATORS and ESTIMATORS[method].needs_band:
        raise PolbiasError(f"method={method!r} needs the frequencies of a cube. Use polbias on the image.")
    options = make_options(boxsize, cfactor)
    if anglemode not in ANGLE_MODES:
        raise unknown_choice("anglemode", anglemode, ANGLE_MODES)
    if _unit_of(noisecorrelation) is not None:
        noisecorrelation = _to_floats("noisecorrelation", noisecorrelation, "pix").tolist()
    fwhm = None if noisecorrelation is None else check_correlation_fwhm(noisecorrelation)
    layers, unit = _stokes_layers(q, u), _unit_of(q)
    if needs_angle(method):
        if angle is None:
            raise PolbiasError(f"method={method!r} needs angle, in degrees.")
        layers["angle"] = _broadcast("angle", _to_floats("angle", angle, "deg"), layers["Q"])
    if i is not None:
        layers["I"] = _broadcast("i", _to_floats("i", i, unit), layers["Q"])
    if pb is not None:
        layers["pb"] = _broadcast("pb", _to_floats("pb", pb, ""), layers["Q"])
    levels = _noise_levels("sigma", sigma, unit, layers), _noise_levels("sigmau", sigmau, unit, layers)
    if "pb" in layers and "sigma" in layers:
        raise PolbiasError("A sigma map already holds the primary beam's effect. Pass only one of it and pb.")

    settings = MapSettings(method, options, anglemode=anglemode)
    result = _correct(layers, NoiseSpec(*levels, fwhm), settings, parse_baseline(baseline))
    for text in result.warnings:
        warnings.warn(text, PolbiasWarning, stacklevel=2)
    return result


def _correct(
    layers: dict[str, np.ndarray], spec: NoiseSpec, settings: MapSettings, baseline: tuple[str, ...]
) -> Debiased:
    """Run the engine on layers of shape (..., y, x), whose leading axes become the cube's channels."""
    shape, dtype = layers["Q"].shape, layers["Q"].dtype
    planes = (math.prod(shape[:-2]), *shape[-2:])
    stacks = {name: ArrayLayer(values.reshape(planes)) for name, values in layers.items()}
    cube = Cube(stacks, Window.of(shape), [None] * planes[0], spec)
    maps, checks = {name: np.empty(planes, dtype) for name in settings.products}, CubeChecks()
    with runner_for(False) as runner:
        if baseline:
            cube, _ = subtract_base_level(cube, runner, baseline)
        engine = build_engine(cube, runner)
        settings, reason, _ = choose_method(engine, settings)
        for done in engine.map(MapsJob(settings, dtype), cube.channels):
            for name, values in done.maps.items():
                maps[name][(done.channels, *done.window.within(cube.bounds))] = values
            checks.add(done.checks)
    sigma = np.reshape([checks.channels[channel].sigma for channel in cube.channels], shape[:-2])
    intensity, angle = (values.reshape(shape) for values in maps.values())
    texts = checks.warnings(name_channels=planes[0] > 1)
    return Debiased(intensity, angle, settings.method, sigma if sigma.ndim else float(sigma), reason, texts)


def _stokes_layers(q: Any, u: Any) -> dict[str, np.ndarray]:
    """Check q and u, and return them by name as floats of one type, in the unit of q."""
    unit = _unit_of(q)
    if (unit is None) != (_unit_of(u) is None):
        raise PolbiasError(f"q is in {unit} and u in {_unit_of(u)}. Give both a unit, or neither.")
    q, u = _to_floats("q", q, unit), _to_floats("u", u, unit)
    if q.shape != u.shape or q.ndim < 2 or q.size == 0:
        raise PolbiasError(
            f"q has shape {q.shape} and u {u.shape}. Give two arrays of one shape, "
            "whose last two axes are the sky."
        )
    dtype = np.result_type(q, u)
    return {"Q": q.astype(dtype, copy=False), "U": u.astype(dtype, copy=False)}


def _broadcast(name: str, array: np.ndarray, like: np.ndarray) -> np.ndarray:
    try:
        return np.broadcast_to(array.astype(like.dtype, copy=False), like.shape)
    except ValueError:
        raise PolbiasError(f"{name} has shape {array.shape}, which does not fit q's {like.shape}.") from None


def _noise_levels(name: str, value: Any, unit: Any, layers: dict[str, np.ndarray]) -> list[float] | None:
    """Return `sigma` or `sigmau` as one level for each plane. A map is added to `layers` instead."""
    if value is None:
        return None
    array, planes = _to_floats(name, value, unit), layers["Q"].shape[:-2]
    if array.ndim >= 2 and array.shape != planes:
        layers[name] = _broadcast(name, array, layers["Q"])
        return None
    if array.shape not in ((), planes) or not np.all((array > 0) & np.isfinite(array)):
        raise PolbiasError(
            f"{name}={value!r} is not allowed. Give a positive number, one per plane, or a map."
        )
    return np.broadcast_to(array, planes).ravel().tolist()


def _unit_of(values: Any) -> Any:
    """Return the astropy unit of a quantity, also of one inside a numpy masked array, or None."""
    return getattr(values.data if isinstance(values, np.ma.MaskedArray) else values, "unit", None)


def _to_floats(name: str, values: Any, unit: Any) -> np.ndarray:
    """Return the argument `name` as floats in `unit`, with NaN where it is masked.

    Values without a unit are taken to be in `unit` already. `unit` is None if q has no unit.
    """
    if isinstance(values, (list, tuple)) and any(_unit_of(item) is not None for item in values):
        return np.array([_to_floats(name, item, unit) for item in values])
    array = np.ma.masked_array(values, subok=False)
    if array.dtype.kind not in "fiu":
        raise PolbiasError(f"{name} holds {array.dtype} values. Give real numbers.")
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    plain = np.asarray(np.ma.filled(array.astype(np.float32 if single else np.float64, copy=False), np.nan))
    factor = _unit_factor(name, _unit_of(values), unit)
    return plain if factor == 1 else np.asarray(plain * factor, plain.dtype)


def _unit_factor(name: str, given: Any, unit: Any) -> float:
    """Return the factor from the astropy unit `given` to `unit`, without importing astropy."""
    if given is None or given == unit:
        return 1.0
    if unit is None:
        text = f"{name} is in {given}, but q has no unit. It was taken to be in {given} too."
        warnings.warn(text, PolbiasWarning, stacklevel=4)
        return 1.0
    try:
        return float(given.to(unit))
    except (AttributeError, TypeError, ValueError):
        # As in the tasks, µJy serves for µJy/beam.
        factor = convert_level(1.0, str(given), Unit.parse(str(unit))) if str(given) else None
    if factor is None:
        raise PolbiasError(
            f"{name} is in {str(given) or 'no unit'}, which cannot be converted to "
            f"{str(unit) or 'a plain number'}. Give it in that unit."
        )
    return factor
