"""A spectrum against λ², with the rotation and the depolarisation that fit it, or against Faraday depth."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Sequence

import numpy as np

from ..arrays.units import SPEED_OF_LIGHT, Unit
from ..errors import PolbiasError
from ..faraday.band import FEWEST_CHANNELS, Band, Depths
from ..faraday.fitting import channel_correlator
from ..faraday.synthesis import gaussian_significance
from ..io.images.image import channel_spacings
from ..photometry.fluxes import Measured
from ..photometry.spectra import LEAST_SNR, BandFit, Spectra, fit_depolarisation
from . import points
from .curves import Abscissa, Curve, save_curves
from .figure import display_unit, escape_text, format_to_error, new_page
from .flux_table import Rows
from .points import Panel, Points

_MODEL_POINTS = 1000
_MOST_RMSFS = 25  # to each side of a Faraday spectrum, so that one stays visible
_CENTIMETRES_BELOW = 0.01  # m²; shorter waves are given in cm²


class _Model(NamedTuple):
    """Q/I + iU/I = p₀ exp(−2 σ_RM² λ⁴) exp(2i(χ₀ + RM λ²)), in percent, degrees and rad/m²."""

    rm: float
    angle0: float
    fraction0: float
    """NaN if only the angle was fitted."""
    dispersion: float
    text: str

    def angle(self, lambda2: np.ndarray) -> np.ndarray:
        """The unwrapped angle."""
        return self.angle0 + np.degrees(self.rm * lambda2)

    def share(self, lambda2: np.ndarray) -> np.ndarray:
        """Q/I + iU/I."""
        size = self.fraction0 * np.exp(-2 * self.dispersion * abs(self.dispersion) * lambda2**2)
        return size * np.exp(2j * np.radians(self.angle(lambda2)))


def save_against_lambda2(
    path: str, apertures: Sequence[Rows], labels: Sequence[str], title: str, snrcut: float
) -> None:
    """Save Q/I, U/I, the net fraction and the angle of each aperture against λ², with their fits.

    Without Stokes I, fluxes replace the ratios. Angles under an S/N of `snrcut` are left out.
    """
    if not all((rows["frequency"] > 0).all() for rows in apertures):
        raise PolbiasError(
            f"spectralaxis='lambda2' needs frequencies, and {apertures[0].table} has none. Leave it out."
        )
    lambda2 = [(SPEED_OF_LIGHT / rows["frequency"]) ** 2 for rows in apertures]
    factor, unit = (1e4, "cm²") if max(map(max, lambda2)) < _CENTIMETRES_BELOW else (1.0, "m²")
    models = [_fit_model(rows) for rows in apertures]
    lines = [np.linspace(each.min(), each.max(), _MODEL_POINTS) for each in lambda2]

    def ratio_panel(label: str, shown: list[Points], part: str) -> Panel:
        fits = [model and (factor * x, getattr(np, part)(model.share(x))) for model, x in zip(models, lines)]
        return Panel(label, shown, "ratio", fits)

    panels = [
        ratio_panel("Q / I (%)", [points.share_of_i(rows, "qflux") for rows in apertures], "real"),
        ratio_panel("U / I (%)", [points.share_of_i(rows, "uflux") for rows in apertures], "imag"),
        ratio_panel(points.FRACTION_LABELS["netflux"], [_fraction(rows) for rows in apertures], "abs"),
    ]
    if not panels[0].has_values:
        panels = [
            points.flux_panel(
                name, [points.flux(rows, column) for rows in apertures], apertures[0].text("unit")
            )
            for name, column in (
                ("Stokes Q", "qflux"),
                ("Stokes U", "uflux"),
                ("Net polarised flux", "netflux"),
            )
        ]
    angles = [
        _unwrap(points.angle(rows, snrcut), x, model) for rows, x, model in zip(apertures, lambda2, models)
    ]
    fits = [model and (factor * x, model.angle(x)) for model, x in zip(models, lines)]
    curves = [
        Curve(label, rows, factor * x, rows.flagged("netflux"))
        for label, rows, x in zip(labels, apertures, lambda2)
    ]
    notes = [
        f"{label if len(labels) > 1 else 'Fit'}: {model.text if model else 'no RM'}."
        for label, model in zip(labels, models)
    ]
    save_curves(
        path,
        curves,
        [*panels, Panel("Angle (deg)", angles, "free", fits)],
        Abscissa(f"λ² ({unit})"),
        title,
        notes,
    )


def _fraction(rows: Rows) -> Points:
    """The net fraction, with upper limits for the channels that are depolarised into the noise."""
    limits = points.share_of_i(rows, "netflux_high").values
    return points.fraction(rows, "netflux")._replace(
        limits=np.where(rows["netflux_low"] == 0, limits, np.nan)
    )


def save_faraday_spectrum(path: str, apertures: Sequence[Rows], labels: Sequence[str], title: str) -> None:
    """Save each aperture's Faraday spectrum, with the RMSF at its peak and the threshold for an RM."""
    fits = [_band_fit(rows) for rows in apertures]
    shown = [
        (fit, rows, label)
        for fit, rows, label in zip(fits, apertures, labels)
        if fit and not fit.depths.is_single
    ]
    if not shown:
        raise PolbiasError(
            f"spectralaxis='depth' needs at least {FEWEST_CHANNELS} channels over a band that shows an RM, "
            f"and these rows of {apertures[0].table} have none. Leave it out."
        )
    height = 2.6 if len(shown) == 1 else 1.4
    with new_page(path, (4.3, height * len(shown))) as figure:
        edges = {"left": 0, "right": 1, "bottom": 0, "top": 1, "hspace": 0.1}
        stack = figure.subplots(len(shown), sharex=True, squeeze=False, gridspec_kw=edges)[:, 0]
        reach = max(_reach(fit) for fit, _, _ in shown)
        for axes, (fit, rows, label) in zip(stack, shown):
            _draw_depths(axes, fit, reach, Unit.parse(rows.text("unit")), label if len(shown) > 1 else "")
        stack[0].set_title(escape_text(title.strip()), loc="left", fontsize=10)
        stack[-1].set_xlabel("Faraday depth (rad/m²)")
        stack[-1].legend(loc="upper center", bbox_to_anchor=(0.5, -0.42 / height), ncol=3, frameon=False)


def _reach(fit: BandFit) -> float:
    """How far the axis runs to each side: over the usual range of RMs, and past a detected one."""
    usual, width = Depths.for_band(fit.band, None).high, 1 / fit.band.spread
    beyond_peak = float(np.nan_to_num(abs(fit.rm.value[0]))) + 4 * width
    return max(min(usual, _MOST_RMSFS * width), beyond_peak)


def _draw_depths(axes: Any, fit: BandFit, reach: float, unit: Unit, label: str) -> None:
    band, [rm], [error] = fit.band, *fit.rm
    depths = np.linspace(-reach, reach, max(int(16 * reach * band.spread), _MODEL_POINTS))
    weighted = band.weights * fit.spectra.z[0]
    amplitude = np.array([abs(weighted @ np.exp(-2j * depth * band.offsets)) for depth in depths])
    heights = np.linspace(1, 10, 181)
    threshold = band.mean_sigma * np.interp(
        LEAST_SNR, gaussian_significance(heights, band, fit.depths), heights
    )
    factor, text = display_unit(unit, max(amplitude.max(), threshold))
    axes.plot(depths, factor * amplitude, color="#0072b2", linewidth=1.1, label="Spectrum", zorder=3)
    peak = rm if np.isfinite(rm) else depths[amplitude.argmax()]
    rmsf = factor * amplitude.max() * band.rmsf(depths - peak)
    axes.plot(depths, rmsf, color="0.45", linewidth=0.7, linestyle="dashed", label="RMSF, at the peak")
    axes.axhline(
        factor * threshold,
        color="#d55e00",
        linewidth=0.8,
        linestyle="dotted",
        label=f"{LEAST_SNR:g} σ threshold",
    )
    found = (
        f"RM = {format_to_error(rm, error)} ± {format_to_error(error, error)} rad/m²"
        if np.isfinite(rm)
        else "no RM"
    )
    axes.text(
        0.025, 0.95, ": ".join(filter(None, [label, found])), transform=axes.transAxes, va="top", fontsize=8
    )
    axes.set(xlim=(-reach, reach), ylim=(0, 1.25 * factor * max(amplitude.max(), threshold)))
    axes.set_ylabel(f"Polarised flux\n({text}/RMSF)")
    axes.minorticks_on()
    axes.tick_params(which="both", top=True, right=True)


def _band_fit(rows: Rows) -> BandFit | None:
    """Fit the rows as `polflux` fits the band; None if they are too few."""
    sigma = np.hypot(rows["qflux_error"], rows["uflux_error"]) / math.sqrt(2)
    if np.count_nonzero(sigma > 0) < FEWEST_CHANNELS or not (rows["frequency"] > 0).all():
        return None
    widths, rows, sigma = (
        channel_spacings(rows["frequency"])[sigma > 0],
        rows.where(sigma > 0),
        sigma[sigma > 0],
    )
    band = Band(rows["channel"].astype(int), rows["frequency"], sigma, widths)
    z, i = rows["qflux"] + 1j * rows["uflux"], Measured(*(each[None] for each in rows.i_at_position))
    depths = Depths.for_band(band, None)
    depths = depths if depths.is_single else Depths.widest(band)
    return BandFit(Spectra(z[None], sigma[None], i, 0 * sigma[None]), band, depths)


def _fit_model(rows: Rows) -> _Model | None:
    """Fit the rotation and the depolarisation of the rows. None if they give no RM."""
    if (fit := _band_fit(rows)) is None:
        return None
    band, z = fit.band, fit.spectra.z[0]
    burn = fit_depolarisation(fit, channel_correlator(band.channels, ()))
    found = {
        "RM = {} rad/m²": np.ravel(fit.rm),
        "χ₀ = {}°": np.ravel(fit.angle),
        "p₀ = {} %": 100 * np.ravel(burn.fraction0),
        "σ$_\\mathrm{{RM}}$ = {} rad/m²": np.ravel(burn.rm_dispersion),
    }
    rm, angle, fraction, dispersion = (float(value) for value, _ in found.values())
    if math.isnan(rm):
        return None
    # The table does not tell how its channels share their noise, so the errors here only set the digits.
    text = ", ".join(
        form.format(format_to_error(*pair)) for form, pair in found.items() if np.isfinite(pair).all()
    )
    if math.isnan(angle):  # too far from zero wavelength to quote, but the line needs it
        derotated = z * np.exp(-2j * rm * (band.lambda2 + band.offsets))
        angle = float(np.angle(band.weights @ derotated, deg=True)) / 2
    return _Model(rm, angle, fraction, dispersion, text)


def _unwrap(angles: Points, lambda2: np.ndarray, model: _Model | None) -> Points:
    """Put each angle within 90° of the fit. Without a fit, the turns between channels are unknown."""
    if model is None:
        return points.wrap_together([angles])[0]
    line = model.angle(lambda2)
    return angles._replace(values=line + (angles.values - line + 90) % 180 - 90)
