"""What `polflux` finds over the whole band of each aperture: the columns of `band`."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, Callable, Sequence

import numpy as np

from ...arrays.units import SPEED_OF_LIGHT
from ...casa.tools import TaskLog
from ...errors import PolbiasError
from ...faraday.band import FEWEST_CHANNELS, Band, Depths
from ...faraday.few_bands import ambiguity_note, are_too_close, searched_range
from ...faraday.fitting import channel_correlator
from ...faraday.maps import SAMPLED_NOTE
from ...limits import LOWEST_FREQUENCY, is_line
from ...photometry.fluxes import (
    Limit,
    Measured,
    interval_between,
    line_spectrum,
    net_spectrum,
    ratio,
    ratio_interval,
)
from ...photometry.pitch import Fitter, fit_spiral, over_wedges
from ...photometry.points import Points
from ...photometry.spectra import AngleFit, BandFit, Depolarisation, Spectra, fit_depolarisation
from ..outputs import plain
from .table import COLUMNS, OF_THE_PLACE, FluxTable, cells, joined

_CLEAR_RM = 4.5  # errors
# The flag and its meaning, for each self-check of `polrm` that bears on an aperture.
_FLAGS = {
    "misfit": (
        "not thin",
        "does not fit one thin Faraday component, so netflux reads low and rm is that of a blend. Look at "
        "misfit and rm_dispersion",
    ),
    "edge": ("RM at edge", "peaks at the edge of rmrange, so its band values are wrong. Widen rmrange"),
}


def band_of(
    table: FluxTable, sigma: np.ndarray, correlation: Sequence[float], rmrange: tuple[float, float] | None
) -> tuple[Band, Depths, np.ndarray] | None:
    """The band of spectra with these errors, the depths to search, and which of the table's channels it has.

    None if they make no band. Continuum is searched over all RMs that its channels allow, unless `rmrange`
    is given. A range that they cannot serve is refused.
    """
    used = (sigma > 0).any(axis=0) & (COLUMNS["frequency"](table) > LOWEST_FREQUENCY)
    if not used.any():
        return None
    channels, image = np.array(table.channels)[used], table.image
    frequencies, widths = np.asarray(image.channel_values)[channels], image.channel_widths[channels]
    band = Band(channels, frequencies, np.nanmedian(sigma[:, used], axis=0), widths, correlation)
    depths = Depths.for_band(band, rmrange)
    if not (rmrange or depths.is_single or is_line(frequencies)):
        depths = Depths.whole(band)
    return (band, depths, used) if len(channels) >= FEWEST_CHANNELS or depths.is_single else None


class BandTable:
    """Arrays have one value for each aperture, with NaN for what is not known.

    `spectra` is the table whose channels are fitted. It may be at another beam than `table`. With None,
    nothing is fitted.
    """

    def __init__(
        self,
        table: FluxTable,
        spectra: FluxTable | None,
        correlation: Sequence[float],
        rmrange: tuple[float, float] | None,
        confidence: float,
        log: TaskLog,
    ) -> None:
        self.table, self.spectra, self.confidence = table, spectra or table, confidence
        self._correlation, self._rmrange = correlation, rmrange
        self.unknown = Measured(*np.full((2, len(table.listed.labels)), np.nan))
        self.fit: BandFit | None = None
        self.means, self.rotation = (
            table.means(correlation),
            dict.fromkeys(("rm", "angle", "pitch"), self.unknown),
        )
        """The weighted means, and the columns that a fit of the Faraday rotation gives."""
        self._few_bands: np.ndarray | None = None
        if spectra is None:
            return
        fluxes = spectra.fluxes
        sigma = np.where(spectra.usable, np.hypot(fluxes.sigma_q, fluxes.sigma_u) / math.sqrt(2), np.nan)
        if spectra.spiral:  # turned sums gain nothing from an interferometer's negative sidelobes
            sigma = np.maximum(sigma, fluxes.sigma_plain)
        try:
            found = band_of(spectra, sigma, correlation, rmrange)
        except PolbiasError as error:
            log.warn(f"band has no RM and no netflux. {error}")
            return
        if found is None:
            self._fit_few_bands(sigma)
            return
        band, depths, used = found
        self.correlate = channel_correlator(band.channels, correlation)
        self.fit = self._fitted(lambda each: BandFit(each, band, depths), sigma, used, not depths.is_single)
        if (
            depths.is_single
            and len(band.channels) >= FEWEST_CHANNELS
            and not (rmrange or is_line(band.frequencies))
        ):
            # No usual RM shows at these wavelengths, and a search would only widen the angle's error.
            wide = BandFit(self._spectra(sigma, used), band, Depths.whole(band))
            if (np.abs(wide.rm.value) - depths.high > _CLEAR_RM * wide.rm.error).any():
                self.fit = wide
                self.rotation.update(rm=wide.rm, angle=wide.angle)

    def _spectra(self, sigma: np.ndarray, used: np.ndarray) -> Spectra:
        fluxes = self.spectra.fluxes
        i = Measured(*(each[:, used] for each in fluxes.iflux))
        return Spectra((fluxes.q + 1j * fluxes.u)[:, used], sigma[:, used], i, fluxes.leaked[:, used])

    def _fitted(self, fitter: Fitter, sigma: np.ndarray, used: np.ndarray, has_rms: bool) -> Any:
        """Fit the `used` channels, along the spiral if the apertures are rings, and fill in `rotation`."""
        spectra, spiral = self._spectra(sigma, used), self.spectra.spiral
        if spiral is None:
            fit, pitch = fitter(spectra), self.unknown
        else:
            fit, pitch = fit_spiral(fitter, spectra, spiral, self.spectra.wedges[..., used])
        self.rotation.update(rm=fit.rm, angle=fit.angle, pitch=pitch)
        if spiral and spiral.is_whole and has_rms:
            rm, pitch = over_wedges(fitter, spectra, spiral, self.spectra.wedges[..., used], (fit.rm, pitch))
            self.rotation.update(rm=rm, pitch=pitch)
        return fit

    def _fit_few_bands(self, sigma: np.ndarray) -> None:
        """Two or three bands give the RM and the angle, but no net flux."""
        frequencies = COLUMNS["frequency"](self.spectra)
        used = (sigma > 0).any(axis=0) & (frequencies > LOWEST_FREQUENCY)
        lambda2 = (SPEED_OF_LIGHT / frequencies[used]) ** 2
        if used.sum() > 1 and not are_too_close(lambda2, self._rmrange):
            rms, self._few_bands = searched_range(lambda2, self._rmrange), lambda2
            self._fitted(lambda each: AngleFit(each, lambda2, rms), sigma, used, True)

    @property
    def has_rms(self) -> bool:
        """Whether the band can measure an RM."""
        return self._few_bands is not None or (self.fit is not None and not self.fit.depths.is_single)

    @property
    def is_continuum(self) -> bool:
        """Whether it can, and is too wide for a line. The band then says more than its channels."""
        return self.fit is not None and self.has_rms and not is_line(self.fit.band.frequencies)

    @cached_property
    def model(self) -> Depolarisation:
        """The fit of the spectra. There must be a `fit`."""
        assert self.fit
        return fit_depolarisation(self.fit, self.correlate)

    @cached_property
    def measured(self) -> dict[str, Measured]:
        """The columns that have an error."""
        fit, dispersion = self.fit, Measured(*(self.means.mean(each) for each in self.table.dispersion))
        found = {**self.rotation, **self._integrals(), **self._turned(), "dispersion": dispersion}
        found.update(self.means.columns(fit.gain, fit.leaking) if fit else self.means.columns(1.0, 1.0))
        if fit:
            model = self.model
            value, error = np.multiply(fit.netflux, model.to_reference)
            netflux = Measured(value + self._cancelled, error)
            found.update(netflux=netflux, netfraction=ratio(netflux, model.stokes_i))
            found.update(
                {name: getattr(model, name) for name in ("spectral_index", "rm_dispersion", "fraction0")}
            )
        return found

    @cached_property
    def intervals(self) -> dict[str, Any]:
        """The lowest and the highest value of the columns that have an interval."""
        fit, fluxes, means, measured = self.fit, self.table.fluxes, self.means, self.measured
        net = fit.interval(self.confidence) if fit else np.array(self.unknown)
        found = {"netflux": net * self.model.to_reference + self._cancelled} if fit else {}
        if is_point := isinstance(self.table.listed.apertures, Points):  # all its flux is net flux
            flux = (
                net + self._cancelled if fit else np.array([means.mean(each) for each in fluxes.net_interval])
            )
        else:
            gain = fit.gain if fit else 1.0
            limits = [
                Measured(*gain * np.array(means.of_limit(each, n < 2)))
                for n, each in enumerate(fluxes.limits)
            ]
            flux = interval_between(limits, measured["flux"], self.confidence)
        i = Measured(
            np.where(means.any_channel(~fluxes.has_all_i), np.nan, measured["iflux"].value),
            measured["iflux"].error,
        )
        found.update(flux=flux, fraction=ratio_interval(measured["flux"].value, flux, i, self.confidence))
        if (widths := self.table.line_widths) is not None:
            total = measured["integral"]
            if is_point:
                limits = [total, total, Measured(flux[1] * (self.table.usable @ widths), 0 * total.error)]
            else:
                limits = [self._integral(each) for each in fluxes.limits]
            found["integral"] = interval_between(limits, total, self.confidence)
        return found

    @cached_property
    def _cancelled(self) -> np.ndarray | float:
        """What the bright channels of a line cancel in their mean, where the angle swings as in a maser."""
        fit = self.fit
        if fit is None or not is_line(fit.band.frequencies):
            return 0.0
        z, direction = fit.spectra.z, fit.direction
        return np.maximum(fit.mean(net_spectrum(z, fit.spectra.sigma, direction) - (z / direction).real), 0)

    @cached_property
    def flags(self) -> dict[str, np.ndarray]:
        """For each flag of the band's own, where it is raised."""
        # The polarisation of a line need not follow any smooth spectrum, so a narrow band is not checked.
        troubles = self.fit.troubles if self.fit and self.is_continuum else {}
        none = np.zeros(len(self.unknown.value), bool)
        return {flag: troubles.get(check, none) for check, (flag, _) in _FLAGS.items()}

    def rows(self) -> list[dict[str, Any]]:
        """A dict with the keys of `BAND_COLUMNS` for each aperture."""
        found = [
            cells(np.broadcast_to(column(self), len(self.unknown.value))) for column in BAND_COLUMNS.values()
        ]
        return [dict(zip(BAND_COLUMNS, row)) for row in zip(*found)]

    def all_flags(self) -> dict[str, np.ndarray]:
        """Those of the channels that enter the means, and the band's own."""
        raised: dict[str, Any] = {
            name: self.means.any_channel(values) for name, values in self.table.flags.items()
        }
        if self.fit and self.has_rms:  # what a channel's width takes is then restored
            raised["wide channel"] &= np.isnan(self.fit.rm.value)
        raised["RM masked"] = self.table.flags["RM masked"].any(axis=1)  # even if it took every pixel
        del raised["Faraday rotated"]  # the band's own pitch allows for it
        return {**raised, "area varies": self.means.area_varies, **self.flags}

    def stack(self) -> dict[str, Any]:
        """The mean of the true net fluxes of all apertures."""
        count, mean, error = 0, math.nan, math.nan
        if fit := self.fit:  # few sources lie beyond the range of a map, and the faint ones need that known
            usual = Depths.for_band(fit.band, self._rmrange)
            count, mean, error = fit.stacked(fit.depths if usual.is_single else usual)
        return {"unit": self.table.band_unit, "count": count, "mean": plain(mean), "mean_error": plain(error)}

    def warn(self, log: TaskLog) -> None:
        """One warning for each flag, which names the first aperture that has it."""
        if self.fit and self.fit.band.is_sampled:
            log.info(SAMPLED_NOTE)
        if self._few_bands is not None:
            log.info(ambiguity_note(self._few_bands, searched_range(self._few_bands, self._rmrange)))
        for flag, meaning in _FLAGS.values():
            if (numbers := np.flatnonzero(self.flags[flag])).size:
                more = f" (and {len(numbers) - 1} more)" * (len(numbers) > 1)
                log.warn(f"The band of {self.table.listed.labels[numbers[0]]['name']!r}{more} {meaning}.")

    def _turned(self) -> dict[str, Measured]:
        """For rings, the means of Qφ and Uφ. Where the band has an RM, they are at zero wavelength."""
        if not self.table.spiral:
            return {}
        (of_q, of_u), (rm, rm_error) = self.table.fluxes.turned, np.nan_to_num(self.rotation["rm"])
        lambda2 = np.nan_to_num((SPEED_OF_LIGHT / COLUMNS["frequency"](self.table)) ** 2, posinf=0)
        z = (of_q.value + 1j * of_u.value) * np.exp(-2j * rm[:, None] * lambda2)
        q, u = (
            self.means.of_limit(of_q._replace(value=z.real)),
            self.means.of_limit(of_u._replace(value=z.imag)),
        )
        turn = 2 * rm_error * self.means.mean(lambda2)
        return {
            "qphi": Measured(q.value, np.hypot(q.error, turn * u.value)),
            "uphi": Measured(u.value, np.hypot(u.error, turn * q.value)),
        }

    def _integral(self, part: Limit) -> Measured:
        """For a line, the sum over the channels times their width in km/s."""
        table, known = self.table, self.table.usable
        correlate = channel_correlator(np.array(table.channels), self._correlation)
        flux, sigma, shared = (np.where(known, each * table.line_widths, 0) for each in part)
        error = np.sqrt(np.sum(sigma * correlate(sigma), axis=1) + shared.sum(axis=1) ** 2)
        return Measured(*np.where(known.any(axis=1), (flux.sum(axis=1), error), np.nan))

    def _integrals(self) -> dict[str, Measured]:
        """For a line, the sums of `flux` and `iflux` times the channel width in km/s."""
        table, fluxes = self.table, self.table.fluxes
        if (widths := table.line_widths) is None:
            return {}
        correlate = channel_correlator(np.array(table.channels), self._correlation)
        # A filter loses part of a small source that is faint in each channel. The net flux loses only what
        # the angles cancel, which in an unresolved source is nothing.
        of_net = np.hypot(fluxes.sigma_q, fluxes.sigma_u) / math.sqrt(2)
        net, share = line_spectrum(fluxes.q + 1j * fluxes.u, of_net, fluxes.iflux, correlate)
        gained = share * np.nan_to_num(net - fluxes.flux.value) * table.is_projected
        if not isinstance(table.listed.apertures, Points):
            gained *= np.sum(gained * widths, axis=1, keepdims=True) > 0
        sigma = fluxes.sigma_p + (gained != 0) * share * np.nan_to_num(of_net - fluxes.sigma_p)
        return {
            "integral": self._integral(Limit(fluxes.flux.value + gained, sigma, fluxes.leaked)),
            "iintegral": self._integral(Limit(*fluxes.iflux, np.zeros(1))),
        }


BandColumn = Callable[[BandTable], Any]


def _of_aperture(name: str) -> BandColumn:
    """A column of the rows that is the same in all channels."""
    return lambda band: np.atleast_2d(COLUMNS[name](band.table))[:, 0]


def _of_fit(name: str) -> BandColumn:
    return lambda band: getattr(band.fit, name) if band.fit else math.nan


def _with_error(name: str) -> dict[str, BandColumn]:
    return {
        name: lambda band: band.measured.get(name, band.unknown).value,
        f"{name}_error": lambda band: band.measured.get(name, band.unknown).error,
    }


def _with_interval(name: str) -> dict[str, BandColumn]:
    return {
        **_with_error(name),
        f"{name}_low": lambda band: band.intervals.get(name, band.unknown)[0],
        f"{name}_high": lambda band: band.intervals.get(name, band.unknown)[1],
    }


BAND_COLUMNS: dict[str, BandColumn] = {
    **{name: _of_aperture(name) for name in ("name", "region", *OF_THE_PLACE)},
    "frequency": lambda band: band.means.mean(COLUMNS["frequency"](band.table)),
    "unit": lambda band: band.table.band_unit,
    **_with_interval("flux"),
    **_with_error("iflux"),
    **_with_interval("fraction"),
    "nchannels": lambda band: band.means.channel_counts,
    "reference_frequency": _of_fit("frequency"),
    **_with_interval("netflux"),
    **_with_error("netfraction"),
    "snr": _of_fit("snr"),
    **_with_error("rm"),
    **_with_error("angle"),
    **_with_error("pitch"),
    **_with_error("qphi"),
    **_with_error("uphi"),
    **_with_error("dispersion"),
    "misfit": _of_fit("misfit"),
    **_with_error("spectral_index"),
    **_with_error("rm_dispersion"),
    **_with_error("fraction0"),
    **_with_interval("integral"),
    **_with_error("iintegral"),
    "nbeams": lambda band: band.means.mean(band.table.beams),
    "flag": lambda band: joined(band.all_flags()),
    **{name: _of_aperture(name) for name in ("image", "object", "method", "version")},
}
