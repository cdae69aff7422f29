"""What `polflux` finds over all channels of each aperture, and the columns of its `band`."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, Sequence

import numpy as np

from ...arrays.units import SPEED_OF_LIGHT
from ...casa.tools import TaskLog
from ...errors import PolbiasError
from ...faraday.band import FEWEST_CHANNELS, Band, Depths
from ...faraday.few_bands import ambiguity_note, bands_are_too_close, few_band_rm_limits
from ...faraday.fitting import channel_correlator
from ...faraday.maps import NARROW_CHANNELS_NOTE
from ...limits import LOWEST_FREQUENCY, is_line
from ...photometry.fluxes import (
    ChannelMeans,
    FluxEstimate,
    Measured,
    fieller_interval,
    interval_from_limits,
    line_spectrum,
    net_spectrum,
    polarised_fraction,
)
from ...photometry.pitch import Fitter, fit_spiral, fit_whole_rings
from ...photometry.spectra import AngleFit, BandFit, Depolarisation, Spectra, fit_depolarisation
from ..outputs import finite_or_none
from .table import FluxTable, columns_to_rows, error_columns, interval_columns, join_flags

_SIGNIFICANT_RM = 4.5  # in errors; an RM this far beyond the usual range is not noise
_MESSAGES = {
    "not thin": (
        "does not fit one thin Faraday component: its reduced chi^2 is {misfit:.3g}. So netflux is too low, "
        "and rm blends several RMs. Quote flux and rm_dispersion with them"
    ),
    "RM at edge": "peaks at the edge of rmrange, so its rm, angle and netflux are wrong. Widen rmrange",
}
_RING_NOTE = (
    "has more than one RM, so netflux is too low. Its rm and pitch allow for an RM that varies around the "
    "ring. Pass sectors to see how it varies"
)


def find_band(
    table: FluxTable, sigma: np.ndarray, correlation: Sequence[float], rmrange: tuple[float, float] | None
) -> tuple[Band, Depths, np.ndarray] | None:
    """The band for spectra with the errors `sigma`, the depths to search, and which channels the band has.

    None if the channels are too few for RM synthesis. Continuum is searched over all RMs that its channels
    allow, unless `rmrange` is given. A range that they cannot serve raises a PolbiasError.
    """
    used = _fittable_channels(table, sigma)
    if not used.any():
        return None
    channels, image = np.array(table.channels)[used], table.image
    frequencies, widths = np.asarray(image.channel_values)[channels], image.channel_widths[channels]
    band = Band(channels, frequencies, np.nanmedian(sigma[:, used], axis=0), widths, correlation)
    depths = Depths.for_band(band, rmrange)
    if not (rmrange or depths.is_single or is_line(frequencies)):
        depths = Depths.widest(band)
    return (band, depths, used) if len(channels) >= FEWEST_CHANNELS or depths.is_single else None


def _fittable_channels(table: FluxTable, sigma: np.ndarray) -> np.ndarray:
    return (sigma > 0).any(axis=0) & (table.frequencies > LOWEST_FREQUENCY)


class BandTable:
    """The means and fits over the channels. Arrays have a value for each aperture, or NaN if it is unknown.

    The means are those of `table`. The Faraday rotation is fitted to `spectra`, which is the same table, or
    the same apertures at a common beam, or None for no fit. `correlation` is that of the noise in channels
    1, 2, 3… apart, and `rmrange` is in rad/m².
    """

    def __init__(
        self,
        table: FluxTable,
        spectra: FluxTable | None,
        correlation: Sequence[float],
        rmrange: tuple[float, float] | None,
        log: TaskLog,
    ) -> None:
        self.table, self.spectra = table, spectra or table
        self._correlation, self._rmrange = correlation, rmrange
        self._unknown = Measured(*np.full((2, len(table.labels)), np.nan))
        self._means = ChannelMeans(
            table.fluxes, table.usable, table.channels, correlation, table.settings.wideband
        )
        self.fit: BandFit | None = None
        """The RM synthesis, if there are enough channels."""
        self._few_lambda2: np.ndarray | None = None
        """The λ² of two or three bands, if a line was fitted through their angles instead."""
        self.rm = self.angle = self.pitch = self._unknown
        if spectra:
            self._fit_rotation(log)

    def rows(self) -> list[dict[str, Any]]:
        """The result's `band`: a dict for each aperture."""
        table, means, fit, model, unknown = self.table, self._means, self.fit, self.model, self._unknown
        averages = means.columns(fit.gain, fit.leakage_share) if fit else means.columns(1.0, 1.0)
        flux, iflux = averages["flux"], averages["iflux"]
        peak_interval = fit.interval(table.confidence) if fit else np.array(unknown)
        netflux_interval = peak_interval * model.to_reference + self._cancelled_flux if model else unknown
        flux_interval = self._flux_interval(flux, peak_interval)
        whole_i = Measured(
            np.where(means.any_channel(~table.fluxes.has_all_i), np.nan, iflux.value), iflux.error
        )
        qphi, uphi = self._qphi_and_uphi()
        integral, iintegral = self._line_integrals()
        columns = {
            **table.label_columns(),
            "frequency": means.mean(table.frequencies),
            "unit": table.band_unit,
            **error_columns("flux", flux),
            **interval_columns("flux", flux_interval),
            **error_columns("iflux", iflux),
            **error_columns("fraction", averages["fraction"]),
            **interval_columns(
                "fraction", fieller_interval(flux.value, flux_interval, whole_i, table.confidence)
            ),
            "nchannels": means.channel_counts,
            "reference_frequency": fit.frequency if fit else math.nan,
            **error_columns("netflux", self.netflux),
            **interval_columns("netflux", netflux_interval),
            **error_columns(
                "netfraction", polarised_fraction(self.netflux, model.stokes_i) if model else unknown
            ),
            "snr": fit.snr if fit else math.nan,
            **error_columns("rm", self.rm),
            **error_columns("angle", self.angle),
            **error_columns("pitch", self.pitch),
            **error_columns("qphi", qphi),
            **error_columns("uphi", uphi),
            **error_columns("dispersion", [means.mean(part) for part in table.dispersion]),
            "misfit": fit.misfit if fit else math.nan,
            **error_columns("spectral_index", model.spectral_index if model else unknown),
            **error_columns("rm_dispersion", model.rm_dispersion if model else unknown),
            **error_columns("fraction0", model.fraction0 if model else unknown),
            **error_columns("integral", integral),
            **interval_columns("integral", self._integral_interval(integral, flux_interval[1])),
            **error_columns("iintegral", iintegral),
            "nbeams": means.mean(table.nbeams),
            "flag": join_flags(self.flags),
            **table.run_columns(),
        }
        return columns_to_rows(columns, np.ones(len(table.labels), bool))

    def stack(self) -> dict[str, Any]:
        """The result's `band_stack`: the mean of the true net fluxes of all apertures."""
        count, mean, error = 0, math.nan, math.nan
        if fit := self.fit:
            # Few sources lie beyond the RMs that polrm searches, and a wider range would dilute faint ones.
            usual = Depths.for_band(fit.band, self._rmrange)
            count, mean, error = fit.stacked(fit.depths if usual.is_single else usual)
        return {
            "unit": self.table.band_unit,
            "count": count,
            "mean": finite_or_none(mean),
            "mean_error": finite_or_none(error),
        }

    def report(self, log: TaskLog) -> None:
        """Log the notes on the fit, and warn once of each flag that only the band has."""
        if self.fit and self.fit.band.has_narrow_channels:
            log.info(NARROW_CHANNELS_NOTE)
        if self._few_lambda2 is not None:
            log.info(ambiguity_note(self._few_lambda2, few_band_rm_limits(self._few_lambda2, self._rmrange)))
        is_whole_ring = self.table.spiral is not None and self.table.spiral.is_whole
        for flag, message in _MESSAGES.items():
            if self.fit and (numbers := np.flatnonzero(self.flags[flag])).size:
                subject = self.table.targets.describe(numbers)
                if flag == "not thin" and is_whole_ring:  # a galaxy's RM usually varies around a ring
                    log.info(f"{subject} {_RING_NOTE}.")
                else:
                    log.warn(f"{subject} {message.format(misfit=self.fit.misfit[numbers[0]])}.")

    @property
    def has_rm(self) -> bool:
        """Whether the channels span enough in λ² to measure an RM."""
        return self._few_lambda2 is not None or (self.fit is not None and not self.fit.depths.is_single)

    @property
    def is_continuum(self) -> bool:
        """Whether RM synthesis measures an RM, over a band too wide for a spectral line."""
        return self.fit is not None and self.has_rm and not is_line(self.fit.band.frequencies)

    @cached_property
    def model(self) -> Depolarisation | None:
        """The fit of the spectral index and the depolarisation, if there is an RM synthesis."""
        if self.fit is None:
            return None
        return fit_depolarisation(self.fit, channel_correlator(self.fit.band.channels, self._correlation))

    @property
    def netflux(self) -> Measured:
        """The peak of the Faraday spectrum, corrected for its bias, at the reference frequency."""
        if not (self.fit and self.model):
            return self._unknown
        value, error = np.multiply(self.fit.netflux, self.model.to_reference)
        return Measured(value + self._cancelled_flux, error)

    @cached_property
    def flags(self) -> dict[str, np.ndarray]:
        """Where each flag is raised: those of the channels that enter the means, then the band's own."""
        flags: dict[str, Any] = {
            name: self._means.any_channel(raised) for name, raised in self.table.flags.items()
        }
        if self.fit and self.has_rm:  # with an RM, the fit restores what is lost within a channel
            flags["wide channel"] &= np.isnan(self.fit.rm.value)
        flags["RM masked"] = self.table.flags["RM masked"].any(axis=1)  # even if no pixel is left
        del flags["Faraday rotated"]  # the band's pitch is at zero wavelength
        flags["area varies"] = self._means.area_varies
        # The polarisation of a line need not follow any smooth spectrum, so only continuum is checked.
        if self.fit and self.is_continuum:
            return {**flags, **self.fit.flag_masks}
        return {**flags, **dict.fromkeys(("not thin", "RM at edge"), np.zeros(len(self.table.labels), bool))}

    def _fit_rotation(self, log: TaskLog) -> None:
        """Set `fit`, `rm`, `angle` and `pitch`, as far as the channels allow."""
        table, fluxes, rmrange = self.spectra, self.spectra.fluxes, self._rmrange
        sigma = np.where(table.usable, np.hypot(fluxes.sigma_q, fluxes.sigma_u) / math.sqrt(2), np.nan)
        if table.spiral:  # sums along a ring gain nothing from an interferometer's negative sidelobes
            sigma = np.maximum(sigma, fluxes.sigma_plain)
        try:
            found = find_band(table, sigma, self._correlation, rmrange)
        except PolbiasError as error:
            log.warn(f"The band has no RM and no netflux. {error}")
            return
        if found is None:  # two or three bands still give the RM and the angle, but no net flux
            used = _fittable_channels(table, sigma)
            lambda2 = (SPEED_OF_LIGHT / table.frequencies[used]) ** 2
            if used.sum() > 1 and not bands_are_too_close(lambda2, rmrange):
                self._few_lambda2, rm_limits = lambda2, few_band_rm_limits(lambda2, rmrange)
                self._apply_fitter(lambda spectra: AngleFit(spectra, lambda2, rm_limits), sigma, used, True)
            return
        band, depths, used = found
        self.fit = self._apply_fitter(
            lambda spectra: BandFit(spectra, band, depths), sigma, used, not depths.is_single
        )
        is_short_continuum = depths.is_single and not is_line(band.frequencies)
        if is_short_continuum and not rmrange and len(band.channels) >= FEWEST_CHANNELS:
            # No usual RM shows at these wavelengths, and a search widens the error of the angle. So the
            # search of all RMs is kept only if it finds a very large one.
            wide = BandFit(self._select_spectra(sigma, used), band, Depths.widest(band))
            if (np.abs(wide.rm.value) - depths.high > _SIGNIFICANT_RM * wide.rm.error).any():
                self.fit, self.rm, self.angle = wide, wide.rm, wide.angle

    def _select_spectra(self, sigma: np.ndarray, used: np.ndarray) -> Spectra:
        fluxes = self.spectra.fluxes
        i = Measured(fluxes.iflux.value[:, used], fluxes.iflux.error[:, used])
        return Spectra((fluxes.q + 1j * fluxes.u)[:, used], sigma[:, used], i, fluxes.leaked[:, used])

    def _apply_fitter(self, fitter: Fitter, sigma: np.ndarray, used: np.ndarray, has_rm: bool) -> Any:
        """Fit the `used` channels, along a spiral for rings. Sets `rm`, `angle` and `pitch`."""
        spectra, spiral = self._select_spectra(sigma, used), self.spectra.spiral
        if spiral is None:
            fit = fitter(spectra)
            self.rm, self.angle = fit.rm, fit.angle
            return fit
        wedges = self.spectra.wedges[..., used]
        fit, self.pitch = fit_spiral(fitter, spectra, spiral, wedges)
        self.rm, self.angle = fit.rm, fit.angle
        if spiral.is_whole and has_rm:  # the RM varies around a ring, so each wedge gets its own
            self.rm, self.pitch = fit_whole_rings(fitter, spectra, spiral, wedges, (fit.rm, self.pitch))
        return fit

    @cached_property
    def _cancelled_flux(self) -> np.ndarray | float:
        """The flux that bright channels of a line lose in their mean if the angle swings, as in a maser."""
        fit = self.fit
        if fit is None or not is_line(fit.band.frequencies):
            return 0.0
        z, direction = fit.spectra.z, fit.direction
        return np.maximum(fit.mean(net_spectrum(z, fit.spectra.sigma, direction) - (z / direction).real), 0)

    def _flux_interval(self, flux: Measured, peak_interval: np.ndarray) -> np.ndarray:
        """The ends of the interval of `flux`, as (end, aperture). `peak_interval` is the RM synthesis's."""
        table, means = self.table, self._means
        if table.is_catalogue:  # all the flux of a point source is net flux
            if self.fit:
                return peak_interval + self._cancelled_flux
            return np.array([means.mean(end) for end in table.fluxes.net_interval])
        gain = self.fit.gain if self.fit else 1.0
        projection, fitted, bound = table.fluxes.limits
        limits = [
            means.mean_of_estimate(projection, True),
            means.mean_of_estimate(fitted, True),
            means.mean_of_estimate(bound),
        ]
        limits = [Measured(*gain * np.array(limit)) for limit in limits]
        return interval_from_limits(limits, flux, table.confidence)

    def _qphi_and_uphi(self) -> tuple[Measured, Measured]:
        """For rings, the means of Qφ and Uφ. Where the band has an RM, they are at zero wavelength."""
        if not self.table.spiral:
            return self._unknown, self._unknown
        qphi, uphi = self.table.fluxes.radial_fluxes
        rm, rm_error = np.nan_to_num(self.rm)
        lambda2 = np.nan_to_num((SPEED_OF_LIGHT / self.table.frequencies) ** 2, posinf=0)
        z = (qphi.value + 1j * uphi.value) * np.exp(-2j * rm[:, None] * lambda2)
        q = self._means.mean_of_estimate(qphi._replace(value=z.real))
        u = self._means.mean_of_estimate(uphi._replace(value=z.imag))
        phase_error = 2 * rm_error * self._means.mean(lambda2)
        return (
            Measured(q.value, np.hypot(q.error, phase_error * u.value)),
            Measured(u.value, np.hypot(u.error, phase_error * q.value)),
        )

    def _line_integrals(self) -> tuple[Measured, Measured]:
        """For a line, the sums of `flux` and of `iflux` times the channel width in km/s."""
        table, fluxes = self.table, self.table.fluxes
        if table.line_widths is None:
            return self._unknown, self._unknown
        # A filter loses part of a small source that is faint in each channel. The net flux loses only what
        # the angles cancel, which in an unresolved source is nothing. So add what the net flux has more.
        correlate = channel_correlator(np.array(table.channels), self._correlation)
        net_sigma = np.hypot(fluxes.sigma_q, fluxes.sigma_u) / math.sqrt(2)
        net, trust = line_spectrum(fluxes.q + 1j * fluxes.u, net_sigma, fluxes.iflux, correlate)
        added = trust * np.nan_to_num(net - fluxes.flux.value) * table.settings.corrects_tangled_sums
        if not table.is_catalogue:
            added *= np.sum(added * table.line_widths, axis=1, keepdims=True) > 0
        sigma = fluxes.sigma_p + (added != 0) * trust * np.nan_to_num(net_sigma - fluxes.sigma_p)
        return (
            self._integrate(FluxEstimate(fluxes.flux.value + added, sigma, fluxes.leaked)),
            self._integrate(FluxEstimate(*fluxes.iflux, np.zeros(1))),
        )

    def _integral_interval(self, integral: Measured, flux_high: np.ndarray) -> Any:
        table = self.table
        if table.line_widths is None:
            return self._unknown
        if table.is_catalogue:
            bound = Measured(flux_high * (table.usable @ table.line_widths), 0 * integral.error)
            limits = [integral, integral, bound]
        else:
            limits = [self._integrate(limit) for limit in table.fluxes.limits]
        return interval_from_limits(limits, integral, table.confidence)

    def _integrate(self, spectrum: FluxEstimate) -> Measured:
        """The sum of a line's spectrum times the channel width in km/s."""
        table, usable = self.table, self.table.usable
        correlate = channel_correlator(np.array(table.channels), self._correlation)
        flux, sigma, shared = (np.where(usable, part * table.line_widths, 0) for part in spectrum)
        error = np.sqrt(np.sum(sigma * correlate(sigma), axis=1) + shared.sum(axis=1) ** 2)
        return Measured(*np.where(usable.any(axis=1), (flux.sum(axis=1), error), np.nan))
