"""The noise that a run works with: what the user said, completed by what was measured."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..imaging.base_level import FittedSky
from ..imaging.plane import Level, PixelBeam, Plane
from ..imaging.statistics import quantile
from ..imaging.window import Window
from .correlation import WHITE_LIMIT, Correlation
from .measurement import Evidence, NoiseMeasurement
from .sample import BLANK_GRID_SAMPLES, Sample, given_layer, given_shape
from .scatter import ScatterCheck, check_scatter
from .spec import NoiseSpec
from .trend import Trend

_FAR_ABOVE_GIVEN = 1.5  # times σ; so much scatter is sky, and its correlation is not that of the noise


class NoiseShape(NamedTuple):
    """The noise is a level times this shape: a noise image or 'pb', a measured trend, both or neither."""

    layer: str | None = None
    trend: Trend | None = None

    def at(self, plane: Plane, window: Window, step: int = 1) -> Level:
        """The shape at every `step`-th pixel: a number where it is uniform, and NaN where it is unknown."""
        shape: Level = self.trend.at(window, step) if self.trend else 1.0
        return given_shape(plane, self.layer, window, step, shape) if self.layer else shape


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The noise of one channel: σ of Q and of U at any pixel, and the correlation between pixels."""

    level_q: float
    """NaN if the noise is unknown."""
    level_u: float
    shape_q: NoiseShape
    shape_u: NoiseShape
    correlation: Correlation | None
    correlation_from_beam: bool
    white: bool
    measurement: NoiseMeasurement
    given: str
    """The parameter that set the level: 'sigma', 'noiseregion' or 'noisechans'. Empty if none did."""
    sigma: float = math.nan
    """The median σ over the map."""
    centre: float = math.nan
    """σ at the middle of the map."""
    sigma0: float = math.nan
    """σ where the primary beam is 1, or else at the middle."""
    imbalance: float = 0.0
    """(σQ² - σU²) / (σQ² + σU²)."""
    undoes_pb: bool = False
    """Whether the measured trend mostly cancels the given primary beam."""
    base_sky: FittedSky | None = None
    """What a base level that was taken out rests on."""
    unconfirmed: bool = False
    """Whether the level is that of other channels, with neither Stokes I nor V to confirm it."""
    check: ScatterCheck = field(default_factory=ScatterCheck)

    @property
    def i_ratio(self) -> float:
        """σI over the σ of Q and U."""
        return self.measurement.i_ratio

    @property
    def source(self) -> str:
        """Where the level came from, in the words of the log."""
        if self.given == "sigma":
            return "as given"
        evidence = self.measurement.evidence
        chosen = self.given == "noiseregion" or (self.given and evidence is not Evidence.OTHER_CHANNELS)
        return f"measured on {self.given if chosen else 'blank sky' if evidence.is_blank else evidence.value}"

    @property
    def known(self) -> bool:
        """Whether there is a noise level at all."""
        return not math.isnan(self.level_q)

    def stokes(self, plane: Plane, window: Window, step: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Q and U, with exact zeros where smoothing has left the padding only nearly zero."""
        q, u = plane.read("Q", window, step), plane.read("U", window, step)
        if floor := self.measurement.floor:
            padding = (np.abs(q) <= floor) & (np.abs(u) <= floor)
            q, u = np.where(padding, 0, q), np.where(padding, 0, u)
        return q, u

    def maps(self, plane: Plane, window: Window, step: int = 1) -> tuple[Level, Level]:
        """σQ and σU: numbers where they are uniform, and one object where they are equal."""
        sigma_q = self.level_q * self.shape_q.at(plane, window, step)
        if (self.level_u, self.shape_u) == (self.level_q, self.shape_q):
            return sigma_q, sigma_q
        return sigma_q, self.level_u * self.shape_u.at(plane, window, step)


def mean_sigma(sigma_q: Level, sigma_u: Level) -> Level:
    """The root mean square of the two."""
    if sigma_q is sigma_u:
        return sigma_q
    mean = np.hypot(sigma_q, sigma_u) * 0.5**0.5
    return mean if np.ndim(mean) else float(mean)


def model_noise(
    plane: Plane, spec: NoiseSpec, found: NoiseMeasurement, blank: Sample | None, channels: int
) -> NoiseModel:
    """Let what the user said take precedence, and check the outcome on `blank`, as one of `channels`."""
    given, given_u = spec.levels(plane.channel)
    given = 1.0 if "sigma" in plane.names else given
    level_q = found.sigma_q if given is None else given
    follows_trend = given is None and spec.region is None
    shape_q = NoiseShape(given_layer(plane), found.trend if follows_trend else None)
    level_u, shape_u = given_u or (found.sigma_u if given is None else level_q), shape_q
    if "sigmau" in plane.names:
        level_u, shape_u = 1.0, NoiseShape("sigmau")
    elif given_u and "sigma" in plane.names:
        shape_u = NoiseShape()

    correlation, from_beam = _correlation(plane, spec, found, given)
    white = found.white if correlation in (None, found.correlation) else correlation.adjacent < WHITE_LIMIT
    said = {
        "sigma": given or given_u or "sigmau" in plane.names,
        "noiseregion": spec.region,
        "noisechans": spec.channels,
    }
    source = next((name for name, value in said.items() if value), "")
    noise = NoiseModel(level_q, level_u, shape_q, shape_u, correlation, from_beam, white, found, source)
    if not noise.known:
        return noise
    unconfirmed = found.evidence is Evidence.OTHER_CHANNELS and not {"I", "V"} & set(plane.names)
    noise = replace(noise, base_sky=spec.base_sky, unconfirmed=unconfirmed)
    if blank and found.correlation:
        sigmas = noise.maps(plane, blank.window, blank.step)
        noise = replace(noise, check=check_scatter(plane, blank, sigmas, found.correlation, channels))
    return _with_typical_levels(noise, plane)


def _correlation(
    plane: Plane, spec: NoiseSpec, found: NoiseMeasurement, given: float | None
) -> tuple[Correlation | None, bool]:
    """The correlation to use, and whether it had to be taken from the beam."""
    if spec.correlation_fwhm is not None:
        return Correlation.gaussian(PixelBeam(spec.correlation_fwhm, spec.correlation_fwhm, 0.0)), False
    quietest = found.sigma_q * (math.exp(found.trend.log_level[1:-1, 1:-1].min()) if found.trend else 1.0)
    is_noise = found.white or "V" in plane.names or not quietest > _FAR_ABOVE_GIVEN * (given or math.inf)
    if given is None or (found.correlation and is_noise):
        return found.correlation, False
    return (Correlation.gaussian(plane.beam) if plane.beam else None), True


def _with_typical_levels(noise: NoiseModel, plane: Plane) -> NoiseModel:
    """Add the median noise, that at the middle, and the imbalance of Q and U."""
    medians = centres = at_unit_beam = [noise.level_q, noise.level_u]
    if any(noise.shape_q) or any(noise.shape_u):
        step = math.ceil(math.sqrt(plane.bounds.size / BLANK_GRID_SAMPLES))
        q = plane.read("Q", plane.bounds, step)
        maps = [np.broadcast_to(sigma, q.shape) for sigma in noise.maps(plane, plane.bounds, step)]
        known = np.isfinite(maps[0] + maps[1])
        good = known & (np.abs(q) > noise.measurement.floor)
        good = good if good.any() else known
        y, x = (np.arange(n) - side / 2 / step for n, side in zip(q.shape, plane.bounds.shape))
        middle = np.unravel_index(np.where(good, y[:, None] ** 2 + x**2, np.inf).argmin(), q.shape)
        medians = [quantile(values[good], 0.5) or math.nan for values in maps]
        centres = [float(values[middle]) for values in maps]
        if noise.shape_q.layer != "pb":
            at_unit_beam = centres
        elif noise.shape_q.trend and good.any():
            trend = noise.shape_q.trend.at(plane.bounds, step)
            at_unit_beam = [level * float(trend[middle]) for level in at_unit_beam]
            of_trend, of_sigma = (float(np.log(values[good]).std()) for values in (trend, maps[0]))
            noise = replace(noise, undoes_pb=of_trend > 2 * of_sigma)
    ratio = (medians[1] / medians[0]) ** 2
    imbalance = 0.0 if math.isnan(ratio) else (1 - ratio) / (1 + ratio)
    pairs = (medians, centres, at_unit_beam)
    sigma, centre, sigma0 = (q if q == u else float(mean_sigma(q, u)) for q, u in pairs)
    return replace(noise, sigma=sigma, centre=centre, sigma0=sigma0, imbalance=imbalance)
