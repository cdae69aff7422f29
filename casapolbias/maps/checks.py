"""The warnings about a channel's noise, and the checks that a run makes on its own result.

A new warning is one more `if` in `channel_warnings`. Its key lets the channels of a cube share one line.
"""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass, field, replace
from typing import Mapping

import numpy as np

from ..arrays.planes import Window
from ..noise.model import Contradiction, NoiseModel
from ..noise.wide_scales import LARGEST_BASE_LEVEL, WideScales, stripe_axis
from .channel import EstimatedMaps
from .products import MAPS
from .settings import MapSettings

BRIGHT_FLUX_TO_KEEP = 0.98
"""`mmf` draws a warning if it keeps less than this share of the flux of bright pixels."""
_BRIGHT_SNR = 10.0  # from here on a pixel has no bias to speak of
_HOLDS_SKY, _WIDE_NOISE = 1.1, 1.2  # on σ, and on the variance of a sum: less is not worth a line in the log
_LARGEST_IMBALANCE = 0.68  # σQ : σU = 2.3
_FAR_OFF = 2.0  # a given level that is off by this factor everywhere is wrong for every part of the map
_TOO_ALIKE = 0.3  # the correlation of Q with U; calibration errors give less
_MOST_NAMED = 8  # channels in one warning
_ONLY_IF_DIVIDED = "Pass pbimage only with an input that was divided by it, such as .image.pbcor."
# The correlation of adjacent pixels, and what `mmf` then leaves on blank sky in σ. From
# tools/noise_tables.py.
_MMF_BIAS = ((0.0, 0.14, 0.34, 0.51, 0.735, 0.895, 1.0), (0.07, 0.16, 0.33, 0.51, 0.865, 1.164, 1.253))


def channel_warnings(noise: NoiseModel, settings: MapSettings) -> dict[str, str]:
    """Return the text of each warning about a channel's noise, by the name of its rule."""
    found, estimator = noise.measurement, settings.estimator
    if found.empty:
        return {}
    texts = {}
    is_unbiased = estimator.zero_mean and not estimator.needs_white_noise
    if settings.target and estimator.corrects and not is_unbiased:
        texts["smoothed_bias"] = (
            f"smoothto lowers the noise, but not the bias that {settings.method} leaves on faint sky, which "
            "can then pass for emission. Use method='auto'."
        )

    # The level of the noise.
    if noise.contradiction:
        texts["contradicted"] = _contradiction_warning(noise, noise.contradiction)
    if noise.undoes_pb:
        texts["needless_pb"] = (
            f"The noise does not follow pbimage, so it was measured across the map. {_ONLY_IF_DIVIDED}"
        )
    if abs(found.qu_correlation) >= max(_TOO_ALIKE, 10 * found.error):
        texts["q_like_u"] = (
            f"The noise of Q and of U is correlated ({found.qu_correlation:+.2f}), so a bias remains. "
            "Check that they are two different Stokes planes, and how the image was exported."
        )
    if noise.unconfirmed and not noise.given:
        texts["borrowed_level"] = (
            "No blank sky shows the noise, so it was taken from other channels. That is wrong if this one is "
            "noisier, which Stokes I or V would tell. Pass them too, or confirm it with noisechans."
        )
    needs_sigma = any(MAPS[name].needs_sigma for name in settings.products)
    if settings.allow_uncorrected and not (estimator.corrects and settings.can_correct(noise)):
        texts["uncorrected"] = _uncorrected_warning(noise)
    elif not noise.known and (needs_sigma or estimator.needs_white_noise):
        effect = "errors are masked" if needs_sigma else "the result is unchecked"
        texts["unknown_noise"] = (
            f"The noise could not be measured ({'; '.join(found.doubts)}), so {effect}. Pass sigma."
        )

    # Its correlation. Where even the faintest sky is bright, a wrong ρ leaves no bias.
    is_bright = found.scatter > _BRIGHT_SNR * noise.level_q
    if noise.correlation and noise.correlation_from_beam and estimator.needs_correlation and not is_bright:
        texts["correlation_from_beam"] = (
            "Without blank sky or Stokes V, the noise correlation was taken from the beam. Up to half of "
            "the bias may remain. Pass noisecorrelation, measured on a residual image."
        )
    if estimator.needs_white_noise and not noise.white:
        adjacent = noise.correlation.adjacent if noise.correlation else found.adjacent
        texts["correlated_noise"] = (
            f"{settings.method} needs independent pixels, but the noise is correlated ({adjacent:.2f} "
            f"between adjacent pixels): expect a bias of about {np.interp(adjacent, *_MMF_BIAS):.2f} sigma "
            "on blank sky. Use method='auto'."
        )
    if found.undecided and not noise.given:
        texts["undecided"] = (
            "Q and U hold structure much wider than the beam, and these data cannot tell noise, as after "
            "natural weighting, from a polarised foreground. It was removed as noise, and flux_high counts "
            "it as sky. Stokes V, or a cube of the channels, would tell."
        )

    # Faults of the image.
    if abs(noise.imbalance) > _LARGEST_IMBALANCE and estimator.corrects and not estimator.needs_angle:
        ratio = math.sqrt((1 + abs(noise.imbalance)) / max(1 - abs(noise.imbalance), 1e-12))
        texts["unequal_noise"] = (
            f"The noise of Q and of U differs by a factor of {ratio:.2g} or more, "
            "and the correction is untested beyond 2. Check the calibration, and that both were cleaned."
        )
    if found.wide and (text := _base_level_warning(found.wide)):
        texts["base_level"] = text
    if found.wide and found.wide.stripes:
        texts["stripes"] = _stripes_warning(found.wide)
    return texts


def _contradiction_warning(noise: NoiseModel, found: Contradiction) -> str:
    low, high = (format(ratio, ".2f" if ratio > 0.1 else ".2g") for ratio in (found.lowest, found.highest))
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


def _uncorrected_warning(noise: NoiseModel) -> str:
    missing = "noisecorrelation" if noise.known else "sigma, or a noiseregion of blank sky"
    because = f" ({'; '.join(noise.measurement.doubts)})" if noise.measurement.doubts else ""
    text = f"Nothing was corrected: no blank sky shows the noise{because}. Pass {missing}."
    if "median" in because:
        text += " If that median is a base level, pass baseline='constant' instead."
    return text


def _base_level_warning(wide: WideScales) -> str:
    """Return '' unless an offset or a slope exceeds the limit."""
    high = [
        f"{n} ({level:+.2f} sigma)" for n, level in zip("QU", wide.offsets) if abs(level) > LARGEST_BASE_LEVEL
    ]
    steep = [f"{n} (±{rise:.2f} sigma)" for n, rise in zip("QU", wide.slopes) if rise > LARGEST_BASE_LEVEL]
    kinds = {"base level": high, "slope across the map": steep}
    faults = [f"{kind} of {' and '.join(planes)}" for kind, planes in kinds.items() if planes]
    if not faults:
        return ""
    return (
        f"The {', and the '.join(faults)} is over 20% of the noise, so fluxes are wrong. Unless it is "
        f"emission that fills the map, pass baseline={'plane' if steep else 'constant'!r}."
    )


def _stripes_warning(wide: WideScales) -> str:
    if axis := stripe_axis(wide.stripe_angle):
        where, fix = f"along the {axis}", f"Pass baseline={axis!r}"
    else:
        where = f"at {wide.stripe_angle:.0f} deg to the rows"
        fix = "Destripe the map, or make its rows follow them for baseline='rows'"
    return (
        f"Blank sky has stripes {where}, of {wide.stripes:.2f} sigma rms or more. They pass for polarised "
        f"emission. {fix}."
    )


def channel_notes(noise: NoiseModel) -> dict[str, str]:
    """Return the log's remarks on a channel's noise, by a key under which channels share one line."""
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


@dataclass(frozen=True)
class CheckSums:
    """The sums behind the checks of a result, which add up over the blocks of a plane.

    They are the sum and the count of P*/σ on blank sky, and the sums of P̂ and of P* over the pixels above 10
    σ.
    """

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
    """The noise, the warnings and the sums of one channel, for the report. `+` merges those of its blocks.

    `sigma`, `centre` and `sigma0` are those of its `NoiseModel`, and `correlation_fwhm` is L in pixels.
    """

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
    """The result of `channel_notes`."""

    def __add__(self, other: ChannelCheck) -> ChannelCheck:
        return replace(self, warnings={**other.warnings, **self.warnings}, sums=self.sums + other.sums)


def check_channel(maps: EstimatedMaps, window: Window) -> ChannelCheck:
    """Check the part of the maps that lies in `window`, so that margins are not counted twice."""
    noise, settings = maps.noise, maps.settings
    return ChannelCheck(
        sigma=noise.sigma,
        correlation_fwhm=noise.correlation.fwhm if noise.correlation else math.nan,
        corrected=settings.can_correct(noise) and settings.estimator.corrects,
        warnings=channel_warnings(noise, settings),
        sums=_blank_sky_sums(maps, window) + _bright_sums(maps, window),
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
    """Sum P̂ and P* over the pixels above 10 σ, for `mmf`. In an image without noise, all pixels count."""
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


class CubeChecks:
    """Collects the `ChannelCheck` of every channel of a run, and merges their warnings."""

    def __init__(self) -> None:
        self.channels: dict[int, ChannelCheck] = {}

    def add(self, checks: Mapping[int, ChannelCheck]) -> None:
        """Add the checks of one chunk, by channel."""
        for channel, check in checks.items():
            self.channels[channel] = self.channels[channel] + check if channel in self.channels else check

    def warnings(self, name_channels: bool) -> list[str]:
        """Return one warning for each rule, worded for the first channel that raised it."""
        texts = {channel: dict(check.warnings) for channel, check in self.channels.items()}
        for channel, check in self.channels.items():
            if check.sums.bright_kept < BRIGHT_FLUX_TO_KEEP:
                texts[channel]["bright_flux_lost"] = (
                    f"mmf loses {1 - check.sums.bright_kept:.1%} of the flux of pixels above 10 sigma, where "
                    "the angle turns within its box. Use method='adaptive'."
                )
        return _merge_channels(texts, name_channels)

    def notes(self, name_channels: bool) -> list[str]:
        """Return one line for the log of each kind, worded for the first channel that has it."""
        return _merge_channels(
            {channel: check.notes for channel, check in self.channels.items()}, name_channels
        )


def _merge_channels(texts: Mapping[int, Mapping[str, str]], name_channels: bool) -> list[str]:
    kinds: dict[str, tuple[str, list[int]]] = {}
    for channel, by_key in sorted(texts.items()):
        for key, text in by_key.items():
            kinds.setdefault(key, (text, []))[1].append(channel)
    return [
        f"{format_channels(channels)}: {text}" if name_channels else text for text, channels in kinds.values()
    ]


def format_channels(channels: list[int]) -> str:
    """Return the start of a message, such as 'Channel 3' or 'Channels 1, 2, … and 4 more'."""
    noun = "Channels" if len(channels) > 1 else "Channel"
    more = f" and {len(channels) - _MOST_NAMED} more" if len(channels) > _MOST_NAMED else ""
    return f"{noun} {', '.join(map(str, channels[:_MOST_NAMED]))}{more}"
