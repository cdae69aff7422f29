"""What a run measures on its own result, and the warnings that follow."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass, field, replace
from typing import Mapping

import numpy as np

from ..arrays.planes import Window
from ..noise.model import NoiseModel
from ..noise.wide_scales import LARGEST_BASE_LEVEL, stripe_axis
from .channel import EstimatedMaps
from .products import MAPS
from .settings import MapSettings

# The warnings about a channel. A rule is a function that gives its text or None, and a row in `RULES`.

BRIGHT_FLUX_TO_KEEP = 0.98
_HOLDS_SKY, _WIDE_NOISE = 1.1, 1.2  # on σ, and on the variance of a sum: less is not worth a line in the log
_LARGEST_IMBALANCE = 0.68  # σQ : σU = 2.3
_BRIGHT_THROUGHOUT = 10.0  # σ, in the faintest sky
_FAR_OFF = 2.0  # a given level that is off by this factor everywhere is not that of any part of the map
_TOO_ALIKE = 0.3  # the correlation of Q with U; calibration errors give less
_ONLY_IF_DIVIDED = "Pass pbimage only with an input that was divided by it, such as .image.pbcor."
# What `mmf` leaves on blank sky, in σ, against the correlation of adjacent pixels.
# From tools/noise_tables.py.
_MMF_BIAS = ((0.0, 0.14, 0.34, 0.51, 0.735, 0.895, 1.0), (0.07, 0.16, 0.33, 0.51, 0.865, 1.164, 1.253))


def _contradicted(noise: NoiseModel, settings: MapSettings) -> str | None:
    if (found := noise.contradiction) is None:
        return None
    low, high = (f"{ratio:{'.2f' if ratio > 0.1 else '.2g'}}" for ratio in (found.lowest, found.highest))
    varies = found.lowest < found.highest and found.lowest < _FAR_OFF and found.highest > 1 / _FAR_OFF
    if noise.given == "noisechans":
        fix = "Check that noisechans hold only noise, and that of the other channels; or leave it empty."
    elif varies and noise.shape_q.layer:
        fix = f"The noise does not follow pbimage or the noise image. {_ONLY_IF_DIVIDED}"
    elif varies:
        fix = (
            f"The noise varies across the map, but {noise.given} sets one level. Leave it empty, "
            "or pass pbimage too if the image is primary-beam corrected."
        )
    elif noise.given == "noiseregion":
        fix = "Choose a noiseregion that holds only typical blank sky, or leave it empty."
    else:
        names = "sigma and its unit" if found.stokes == "Q and U" else "sigma and sigmau"
        fix = f"Check {names}, or leave sigma empty to have the noise measured."
    ratio = f"{low} to {high}" if found.lowest < found.highest else low
    return f"Blank sky scatters {ratio} times as much in {found.stokes} as the noise in use. {fix}"


def _needless_pb(noise: NoiseModel, settings: MapSettings) -> str | None:
    if not noise.undoes_pb:
        return None
    return f"The noise does not follow pbimage, so it was measured across the map. {_ONLY_IF_DIVIDED}"


def _q_like_u(noise: NoiseModel, settings: MapSettings) -> str | None:
    found = noise.measurement
    if abs(found.qu_correlation) < max(_TOO_ALIKE, 10 * found.error):
        return None
    return (
        f"The noise of Q and of U is correlated ({found.qu_correlation:+.2f}), so a bias remains. "
        "Check that they are two different Stokes planes, and how the image was exported."
    )


def _borrowed_level(noise: NoiseModel, settings: MapSettings) -> str | None:
    if noise.given or not noise.unconfirmed:
        return None
    return (
        "No blank sky shows the noise, so it was taken from other channels. That is wrong if this one is "
        "noisier, which Stokes I or V would tell. Pass them too, or confirm it with noisechans."
    )


def _uncorrected(noise: NoiseModel, settings: MapSettings) -> str | None:
    if not settings.allow_uncorrected or (settings.estimator.corrects and settings.can_correct(noise)):
        return None
    missing = "noisecorrelation" if noise.known else "sigma, or a noiseregion of blank sky"
    because = f" ({'; '.join(noise.measurement.doubts)})" if noise.measurement.doubts else ""
    offset = " If that median is a base level, pass baseline='constant' instead." * ("median" in because)
    return f"Nothing was corrected: no blank sky shows the noise{because}. Pass {missing}.{offset}"


def _unknown_noise(noise: NoiseModel, settings: MapSettings) -> str | None:
    masked = any(MAPS[name].needs_sigma for name in settings.products)
    if noise.known or _uncorrected(noise, settings) or not (masked or settings.estimator.needs_white_noise):
        return None
    effect = "errors are masked" if masked else "the result is unchecked"
    return (
        f"The noise could not be measured ({'; '.join(noise.measurement.doubts)}), so {effect}. Pass sigma."
    )


def _correlation_from_beam(noise: NoiseModel, settings: MapSettings) -> str | None:
    if not (noise.correlation and noise.correlation_from_beam and settings.estimator.needs_correlation):
        return None
    if noise.measurement.scatter > _BRIGHT_THROUGHOUT * noise.level_q:  # there is then no bias to speak of
        return None
    return (
        "Without blank sky or Stokes V, the noise correlation was taken from the beam. Up to half of "
        "the bias may remain. Pass noisecorrelation, measured on a residual image."
    )


def _correlated_noise(noise: NoiseModel, settings: MapSettings) -> str | None:
    if noise.white or not settings.estimator.needs_white_noise:
        return None
    adjacent = noise.correlation.adjacent if noise.correlation else noise.measurement.adjacent
    return (
        f"{settings.method} needs independent pixels, but the noise is correlated ({adjacent:.2f} between "
        f"adjacent pixels): expect a bias of about {np.interp(adjacent, *_MMF_BIAS):.2f} sigma on blank sky. "
        "Use method='auto'."
    )


def _undecided(noise: NoiseModel, settings: MapSettings) -> str | None:
    if noise.given or not noise.measurement.undecided:
        return None
    return (
        "Q and U hold structure much wider than the beam, and these data cannot tell noise, as after natural "
        "weighting, from a polarised foreground. It was removed as noise, and flux_high counts it as sky. "
        "Stokes V, or a cube of the channels, would tell."
    )


def _unequal_noise(noise: NoiseModel, settings: MapSettings) -> str | None:
    estimator = settings.estimator
    if abs(noise.imbalance) <= _LARGEST_IMBALANCE or not estimator.corrects or estimator.needs_angle:
        return None
    ratio = math.sqrt((1 + abs(noise.imbalance)) / max(1 - abs(noise.imbalance), 1e-12))
    return (
        f"The noise of Q and of U differs by a factor of {ratio:.2g} or more, "
        "and the correction is untested beyond 2. Check the calibration, and that both were cleaned."
    )


def _base_level(noise: NoiseModel, settings: MapSettings) -> str | None:
    if (wide := noise.measurement.wide) is None:
        return None
    high = [
        f"{n} ({level:+.2f} sigma)" for n, level in zip("QU", wide.offsets) if abs(level) > LARGEST_BASE_LEVEL
    ]
    steep = [f"{n} (±{rise:.2f} sigma)" for n, rise in zip("QU", wide.slopes) if rise > LARGEST_BASE_LEVEL]
    faults = [f"base level of {' and '.join(high)}"] * bool(high)
    faults += [f"slope across the map of {' and '.join(steep)}"] * bool(steep)
    if not faults:
        return None
    return (
        f"The {', and the '.join(faults)} is over 20% of the noise, so fluxes are wrong. Unless it is "
        f"emission that fills the map, pass baseline={'plane' if steep else 'constant'!r}."
    )


def _stripes(noise: NoiseModel, settings: MapSettings) -> str | None:
    wide = noise.measurement.wide
    if wide is None or not wide.stripes:
        return None
    axis = stripe_axis(wide.stripe_angle)
    where = f"along the {axis}" if axis else f"at {wide.stripe_angle:.0f} deg to the rows"
    fix = (
        f"Pass baseline={axis!r}"
        if axis
        else "Destripe the map, or make its rows follow them for baseline='rows'"
    )
    return (
        f"Blank sky has stripes {where}, of {wide.stripes:.2f} sigma rms or more. They pass for polarised "
        f"emission. {fix}."
    )


def _smoothed_bias(noise: NoiseModel, settings: MapSettings) -> str | None:
    estimator = settings.estimator
    if (
        not settings.target
        or not estimator.corrects
        or (estimator.zero_mean and not estimator.needs_white_noise)
    ):
        return None
    return (
        f"smoothto lowers the noise, but not the bias that {settings.method} leaves on faint sky, which can "
        "then pass for emission. Use method='auto'."
    )


RULES = {
    "smoothed_bias": _smoothed_bias,
    "contradicted": _contradicted,
    "needless_pb": _needless_pb,
    "q_like_u": _q_like_u,
    "borrowed_level": _borrowed_level,
    "uncorrected": _uncorrected,
    "unknown_noise": _unknown_noise,
    "correlation_from_beam": _correlation_from_beam,
    "correlated_noise": _correlated_noise,
    "undecided": _undecided,
    "unequal_noise": _unequal_noise,
    "base_level": _base_level,
    "stripes": _stripes,
}


def channel_warnings(noise: NoiseModel, settings: MapSettings) -> dict[str, str]:
    """The text of each rule that fires for this channel, by the rule's name."""
    texts = {} if noise.measurement.empty else {name: rule(noise, settings) for name, rule in RULES.items()}
    return {name: text for name, text in texts.items() if text}


def channel_notes(noise: NoiseModel) -> dict[str, str]:
    """What the log says of a channel's noise without a warning. Channels share a line by its key."""
    found, wide = noise.measurement, noise.measurement.wide
    notes = {}
    if found.source and found.scatter > _HOLDS_SKY * found.sigma and not found.filled and not noise.given:
        notes["sky"] = (
            f"Away from sources, Q and U scatter {found.scatter / found.sigma:.1f} times as much as their "
            "noise. The excess is kept as polarised sky, such as a Galactic foreground or a line."
        )
    if wide and wide.largest > _WIDE_NOISE and not wide.has_stripes_or_base_level:
        factor, area = max(zip(wide.excess, wide.areas))
        notes["wide"] = (
            f"Sums of blank sky {math.sqrt(area):.0f} px wide scatter {math.sqrt(factor):.1f} times as much "
            "as the noise's own width predicts. That is usual after natural weighting or feathering, and the "
            "errors count it."
        )
    return notes


def bright_flux_lost(kept: float) -> str:
    """The one warning that needs the whole result, and so comes after the others."""
    return (
        f"mmf loses {1 - kept:.1%} of the flux of pixels above 10 sigma, where the angle turns within its "
        "box. Use method='adaptive'."
    )


# What a run measures on its own result.

__all__ = ["BRIGHT_FLUX_TO_KEEP", "ChannelCheck", "CheckSums", "check_channel"]

_BRIGHT_SNR = 10.0


@dataclass(frozen=True)
class CheckSums:
    """Sums that add up over the blocks of a plane."""

    blank_sum: float = 0.0
    blank_count: int = 0
    bright_before: float = 0.0
    bright_after: float = 0.0

    def __add__(self, other: CheckSums) -> CheckSums:
        return CheckSums(*(a + b for a, b in zip(astuple(self), astuple(other))))

    @property
    def blank_mean(self) -> float:
        """The mean of P*/σ on blank sky."""
        return self.blank_sum / self.blank_count if self.blank_count else math.nan

    @property
    def bright_kept(self) -> float:
        """The share of the flux above 10 σ that the correction leaves."""
        return self.bright_after / self.bright_before if self.bright_before else 1.0


@dataclass(frozen=True)
class ChannelCheck:
    """What is kept of a channel once its pixels are written. Those of its blocks add up."""

    sigma: float
    correlation_fwhm: float
    corrected: bool
    warnings: dict[str, str]
    """The text of each rule that fired, by its name."""
    sums: CheckSums
    centre: float = math.nan
    sigma0: float = math.nan
    source: str = ""
    """Where the noise level came from, in the words of the log."""
    notes: dict[str, str] = field(default_factory=dict)
    """What the log says without a warning, by a key that like channels share."""

    def __add__(self, other: ChannelCheck) -> ChannelCheck:
        return replace(self, warnings={**other.warnings, **self.warnings}, sums=self.sums + other.sums)


def check_channel(maps: EstimatedMaps, window: Window) -> ChannelCheck:
    """Check the part of the maps that lies in `window`."""
    noise, settings = maps.noise, maps.settings
    fwhm = noise.correlation.fwhm if noise.correlation else math.nan
    corrected = settings.can_correct(noise) and settings.estimator.corrects
    sums = _blank_sky_sums(maps, window) + _bright_sums(maps, window)
    return ChannelCheck(
        sigma=noise.sigma,
        correlation_fwhm=fwhm,
        corrected=corrected,
        warnings=channel_warnings(noise, settings),
        sums=sums,
        centre=noise.centre,
        sigma0=noise.sigma0,
        source=noise.source,
        notes=channel_notes(noise),
    )


def _blank_sky_sums(maps: EstimatedMaps, window: Window) -> CheckSums:
    grid = maps.noise.measurement.blank
    if grid is None:
        return CheckSums()
    points = window.on_lattice(grid.window, grid.step)
    cut = points.within(maps.window, grid.step)
    values = maps.product("poli")[cut] / np.broadcast_to(maps.rms, maps.window.shape)[cut]
    values = values[grid.contains(points, grid.step)]
    return CheckSums(blank_sum=float(np.nansum(values)), blank_count=int(np.isfinite(values).sum()))


def _bright_sums(maps: EstimatedMaps, window: Window) -> CheckSums:
    if not maps.settings.estimator.needs_white_noise or not (maps.noise.known or maps.noise.white):
        return CheckSums()
    cut = window.within(maps.window)
    q, u = (values[cut] for values in maps.stokes)
    with np.errstate(invalid="ignore", over="ignore"):
        limit = _BRIGHT_SNR * (maps.rms if maps.noise.known else np.zeros(()))
        limit = limit[cut] if np.ndim(limit) else limit
        near = np.divmod(np.flatnonzero(np.abs(q) + np.abs(u) > limit), q.shape[1])
        observed = np.hypot(q[near], u[near])
        bright = observed > (limit[near] if np.ndim(limit) else limit)
    after = maps.product("poli")[cut][near][bright].sum(dtype=float)
    return CheckSums(bright_before=float(observed[bright].sum(dtype=float)), bright_after=float(after))


# The self-checks of all channels of a run, and the warnings that follow from them.

_MOST_NAMED = 8  # channels in one warning


class CubeChecks:
    """Collects the checks of chunks as they are done."""

    def __init__(self) -> None:
        self.channels: dict[int, ChannelCheck] = {}

    def add(self, checks: Mapping[int, ChannelCheck]) -> None:
        """Take in those of one chunk."""
        for channel, check in checks.items():
            self.channels[channel] = self.channels[channel] + check if channel in self.channels else check

    def warnings(self, name_channels: bool) -> list[str]:
        """One warning for each rule, worded for the first channel that raised it."""
        texts = {channel: dict(check.warnings) for channel, check in self.channels.items()}
        for channel, check in self.channels.items():
            if check.sums.bright_kept < BRIGHT_FLUX_TO_KEEP:
                texts[channel]["bright_flux_lost"] = bright_flux_lost(check.sums.bright_kept)
        return _merged(texts, name_channels)

    def notes(self, name_channels: bool) -> list[str]:
        """One line for the log of each kind, worded likewise."""
        return _merged({channel: check.notes for channel, check in self.channels.items()}, name_channels)


def _merged(texts: Mapping[int, Mapping[str, str]], name_channels: bool) -> list[str]:
    kinds: dict[str, tuple[str, list[int]]] = {}
    for channel, by_key in sorted(texts.items()):
        for key, text in by_key.items():
            kinds.setdefault(key, (text, []))[1].append(channel)
    return [
        f"{named_channels(channels)}: {text}" if name_channels else text for text, channels in kinds.values()
    ]


def named_channels(channels: list[int]) -> str:
    """The first few of these channels, to start a message with."""
    more = f" and {len(channels) - _MOST_NAMED} more" if len(channels) > _MOST_NAMED else ""
    return f"Channel{'s' * (len(channels) > 1)} {', '.join(map(str, channels[:_MOST_NAMED]))}{more}"
