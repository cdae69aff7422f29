"""The noise model that the estimators get: what the user gave, completed by what was measured."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Collection, Mapping, NamedTuple, Sequence

import numpy as np
from scipy import special

from ..arrays.planes import Level, PixelBeam, Plane, PlaneWithoutLayer, Window
from ..arrays.statistics import quantile
from .base_level import FittedSky
from .correlation import WHITE_LIMIT, Correlation
from .level import BLANK_SKY, UNDER_EMISSION, NoiseMeasurement
from .sample import FEWEST_PIXELS, Sample, given_shape_layer, read_given_shape, sampling_step
from .shape import Cells, Trend

_FAR_ABOVE_GIVEN = 1.5  # times the given σ; so much scatter is sky, and its ρ is not that of the noise
_PIXELS_FOR_PB = 100_000  # the samples on which a primary beam is tested

# The check of a given level against the measured one.
_TOLERANCE = 0.13  # in log σ; a level that is off by so much leaves a bias of about 0.15 σ
_FALSE_ALARMS = 0.002  # the share of runs in which a true level may be contradicted by chance
_SMALLEST_PART = 0.03  # the share of the map on which the level must be off


@dataclass(frozen=True)
class NoiseSpec:
    """What the user gave about the noise. Whatever is None is measured.

    Noise images and the primary beam are not here, but are layers of the `Plane`.
    """

    sigma_q: Sequence[float | None] | None = None
    """One level for each channel, in the unit of Q."""
    sigma_u: Sequence[float | None] | None = None
    correlation_fwhm: float | None = None
    """In pixels; 0 for white noise."""
    region: Window | None = None
    """The bounds of the noise region. Its pixels are the layer 'noiseregion'."""
    channels: Collection[int] = ()
    """The channels that hold only noise, in order."""
    carried: Mapping[int, NoiseMeasurement] | None = None
    """By channel: the noise as measured before a smoothing that leaves too few beams to measure it on."""
    base_sky: Mapping[int, FittedSky] = field(default_factory=dict)
    """By channel: the sky that a subtracted base level was fitted to. The fit's error is part of the noise.
    """

    def levels(self, channel: int) -> tuple[float | None, float | None]:
        """Return the given σQ and σU of one channel, each None if it was not given."""
        of_q, of_u = (levels[channel] if levels else None for levels in (self.sigma_q, self.sigma_u))
        return of_q, of_u


class Contradiction(NamedTuple):
    """How the measured noise differs from what the user gave."""

    stokes: str
    """'Q', 'U' or 'Q and U'."""
    lowest: float
    highest: float
    """The measured noise over the given one. They are equal unless that ratio varies across the map."""


class NoiseShape(NamedTuple):
    """The factor by which σ varies across the map.

    It is the product of a given `layer` (a noise image, or 'pb', which counts inversely) and a measured
    `trend`. Either may be None.
    """

    layer: str | None = None
    trend: Trend | None = None

    def at(self, plane: Plane, window: Window, step: int = 1) -> Level:
        """Return the shape at every `step`-th pixel as (y, x), with NaN where unknown, or 1.0 if uniform."""
        shape: Level = self.trend.at(window, step) if self.trend else 1.0
        return read_given_shape(plane, self.layer, window, step, shape) if self.layer else shape


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The noise of one channel: σQ = level_q × shape_q at each pixel, likewise σU, and their ρ.

    Levels are in the unit of the image. σ stands for the rms of σQ and σU.
    """

    level_q: float
    """NaN if the noise is unknown."""
    level_u: float
    shape_q: NoiseShape
    shape_u: NoiseShape
    correlation: Correlation | None
    """None if ρ is unknown."""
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
    """The sky that a subtracted base level was fitted to."""
    unconfirmed: bool = False
    """Whether the level is that of other channels, with neither Stokes I nor V to confirm it."""
    contradiction: Contradiction | None = None

    @property
    def i_ratio(self) -> float:
        """σI over the σ of Q and U."""
        return self.measurement.i_ratio

    @property
    def source(self) -> str:
        """Where the level came from, in the words of the log."""
        if self.given == "sigma":
            return "as given"
        named = self.given == "noiseregion" or (self.given and not self.measurement.borrowed)
        return f"measured on {self.given if named else self.measurement.source or 'nothing'}"

    @property
    def known(self) -> bool:
        """Whether there is a noise level at all."""
        return not math.isnan(self.level_q)

    def excess(self, area: float) -> float:
        """Return the factor by which wide noise raises the variance of a sum over `area` pixels."""
        return self.measurement.wide.factor(area) if self.measurement.wide else 1.0

    def stokes(self, plane: Plane, window: Window, step: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Read Q and U at every `step`-th pixel, as (y, x). Padding that is only nearly zero is set to 0."""
        q, u = plane.read("Q", window, step), plane.read("U", window, step)
        if floor := self.measurement.floor:
            padding = (np.abs(q) <= floor) & (np.abs(u) <= floor)
            q, u = np.where(padding, 0, q), np.where(padding, 0, u)
        return q, u

    def maps(self, plane: Plane, window: Window, step: int = 1) -> tuple[Level, Level]:
        """Return σQ and σU at every `step`-th pixel, as (y, x), or as numbers if they are uniform.

        If they are equal, they are the same object.
        """
        sigma_q = self.level_q * self.shape_q.at(plane, window, step)
        if (self.level_u, self.shape_u) == (self.level_q, self.shape_q):
            return sigma_q, sigma_q
        return sigma_q, self.level_u * self.shape_u.at(plane, window, step)


def mean_sigma(sigma_q: Level, sigma_u: Level) -> Level:
    """Return σ = √((σQ² + σU²)/2), for numbers or maps."""
    if sigma_q is sigma_u:
        return sigma_q
    mean = np.hypot(sigma_q, sigma_u) * 0.5**0.5
    return mean if np.ndim(mean) else float(mean)


def model_noise(
    plane: Plane, spec: NoiseSpec, found: NoiseMeasurement, own: NoiseMeasurement, channels: int
) -> NoiseModel:
    """Build the noise model of a channel. What the user gave in `spec` overrides the measurement `found`.

    `found` may come from a noise region or from other channels. A level that the user chose is checked
    against `own`, the measurement on all of this channel. The cube's number of `channels` sets how strict
    that check is, since they share its false alarms.
    """
    given, given_u = spec.levels(plane.channel)
    if "sigma" in plane.names:  # a noise image is a shape that has the level in it
        given = 1.0
    level_q = found.sigma_q if given is None else given
    # A given σ or a noise region sets one level for the whole map.
    follows_trend = given is None and spec.region is None
    shape_q = NoiseShape(given_shape_layer(plane), found.trend if follows_trend else None)
    # A given σ holds for U too, unless U has its own number or image.
    level_u, shape_u = given_u or (found.sigma_u if given is None else level_q), shape_q
    if "sigmau" in plane.names:
        level_u, shape_u = 1.0, NoiseShape("sigmau")
    elif given_u and "sigma" in plane.names:
        shape_u = NoiseShape()

    correlation, from_beam = _choose_correlation(plane, spec, found, given)
    white = found.white if correlation in (None, found.correlation) else correlation.adjacent < WHITE_LIMIT
    parameters = {
        "sigma": given or given_u or "sigmau" in plane.names,
        "noiseregion": spec.region,
        "noisechans": spec.channels,
    }
    source = next((name for name, value in parameters.items() if value), "")
    noise = NoiseModel(level_q, level_u, shape_q, shape_u, correlation, from_beam, white, found, source)
    if not noise.known:
        return noise
    unconfirmed = found.borrowed and not {"I", "V"} & set(plane.names)
    noise = replace(noise, base_sky=spec.base_sky.get(plane.channel), unconfirmed=unconfirmed)
    noise = _with_typical_levels(noise, plane)
    return replace(noise, contradiction=_check_given_level(plane, noise, own, channels)) if source else noise


def follows_primary_beam(plane: Plane) -> bool | None:
    """Return whether the layer 'pb' covers the data and evens out their noise. None for an empty channel."""
    step = sampling_step(plane.bounds.size, _PIXELS_FOR_PB)
    plain = Sample.read(PlaneWithoutLayer(plane, "pb"), "QU", plane.bounds, step)
    if plain.count < FEWEST_PIXELS:
        return None
    evened = Sample.read(plane, "QU", plane.bounds, step, like=plain)
    # The mean distance of the cells from their median, in which a bright source weighs little.
    both = (Cells.of(sample.differences(1), length=4.0) for sample in (evened, plain))
    with_pb, without = (np.sum(c.weight * np.minimum(np.abs(c.level - c.median), 1)) for c in both)
    return evened.count == plain.count and bool(with_pb <= without)


def _check_given_level(
    plane: Plane, noise: NoiseModel, own: NoiseMeasurement, channels: int
) -> Contradiction | None:
    """Compare the map of σ that is in use with the measured one. Return None if they agree."""
    if not own.source:
        return None
    step = sampling_step(plane.bounds.size)
    shape = NoiseShape(given_shape_layer(plane), own.trend).at(plane, plane.bounds, step)
    good = np.abs(plane.read("Q", plane.bounds, step)) > own.floor
    logs = {}
    for name, level, used in zip("QU", (own.sigma_q, own.sigma_u), noise.maps(plane, plane.bounds, step)):
        ratio = np.broadcast_to(np.log(level * shape / used), good.shape)
        logs[name] = ratio[good & np.isfinite(ratio)]
    by_chance = -special.ndtri(_FALSE_ALARMS / channels / 2) * own.error
    if own.sigma_q != own.sigma_u:  # each then rests on half of the samples
        by_chance *= math.sqrt(2)
    # If sky may have raised the measurement, it contradicts the given level only by being lower.
    is_upper_limit = own.undecided or (own.source == UNDER_EMISSION and not own.white)
    found = {}
    for name, values in logs.items():
        low, middle, high = (quantile(values, share) for share in (_SMALLEST_PART, 0.5, 1 - _SMALLEST_PART))
        if high - low < _TOLERANCE:
            low = high = middle
        if max(-low, 0 if is_upper_limit else high) > max(_TOLERANCE, by_chance):
            found[name] = math.exp(low), math.exp(high)
    return Contradiction(" and ".join(found), *next(iter(found.values()))) if found else None


def _choose_correlation(
    plane: Plane, spec: NoiseSpec, found: NoiseMeasurement, given: float | None
) -> tuple[Correlation | None, bool]:
    """Return the ρ to use, and whether it had to be taken from the beam.

    The beam stands in if σ was `given`, and either no ρ was measured, or Q and U scatter far more than that σ
    everywhere and no other plane shows that this is noise.
    """
    if spec.correlation_fwhm is not None:
        return Correlation.gaussian(PixelBeam(spec.correlation_fwhm, spec.correlation_fwhm, 0.0)), False
    quietest = found.sigma_q * (math.exp(found.trend.log_level[1:-1, 1:-1].min()) if found.trend else 1.0)
    is_shown = found.white or found.source not in (BLANK_SKY, UNDER_EMISSION) or "V" in plane.names
    is_noise = is_shown or not quietest > _FAR_ABOVE_GIVEN * (given or math.inf)
    if given is None or (found.correlation and is_noise):
        return found.correlation, False
    return (Correlation.gaussian(plane.beam) if plane.beam else None), True


def _with_typical_levels(noise: NoiseModel, plane: Plane) -> NoiseModel:
    """Fill in the model's `sigma`, `centre`, `sigma0`, `imbalance` and `undoes_pb`."""
    medians = centres = at_unit_beam = [noise.level_q, noise.level_u]
    if any(noise.shape_q) or any(noise.shape_u):
        step = sampling_step(plane.bounds.size)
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
            # If the image was never divided by the primary beam, the trend varies and σ itself does not.
            of_trend, of_sigma = (float(np.log(values[good]).std()) for values in (trend, maps[0]))
            noise = replace(noise, undoes_pb=of_trend > 2 * of_sigma)
    ratio = (medians[1] / medians[0]) ** 2
    imbalance = 0.0 if math.isnan(ratio) else (1 - ratio) / (1 + ratio)
    pairs = (medians, centres, at_unit_beam)
    sigma, centre, sigma0 = (q if q == u else float(mean_sigma(q, u)) for q, u in pairs)
    return replace(noise, sigma=sigma, centre=centre, sigma0=sigma0, imbalance=imbalance)
