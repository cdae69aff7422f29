"""What `polflux` finds over the whole band of each aperture: the columns of `band` beyond the means."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, Callable, Sequence

import numpy as np

from ...diagnostics.band import SAMPLED_NOTE
from ...errors import PolbiasError
from ...faraday.band import FEWEST_CHANNELS, Band, Depths
from ...faraday.curves import channel_correlator
from ...imaging.limits import LOWEST_FREQUENCY, is_line
from ...io.casa.log import TaskLog
from ...photometry.depolarisation import Depolarisation, fit_depolarisation
from ...photometry.fluxes import Measured, ratio
from ...photometry.line import line_spectrum, net_spectrum
from ...photometry.points import Points
from ...photometry.spectra import BandFit, Spectra
from ..report import plain
from .table import COLUMNS, FLAG_SEPARATOR, OF_THE_PLACE, FluxTable, cells, joined

_CLEAR_RM = 4.5  # errors
_SPIRAL_ROUNDS = 2  # the RM barely depends on the pitch, so more change nothing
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
        self.pitch = self.unknown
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
            return
        band, depths, used = found
        self.correlate = channel_correlator(band.channels, correlation)
        z = fluxes.q + 1j * fluxes.u
        i = Measured(*(each[:, used] for each in fluxes.iflux))
        measured = Spectra(z[:, used], sigma[:, used], i, fluxes.leaked[:, used])
        self.fit = (
            self._of_spiral(measured, used, band, depths)
            if spectra.spiral
            else BandFit(measured, band, depths)
        )
        if (
            depths.is_single
            and len(band.channels) >= FEWEST_CHANNELS
            and not (rmrange or is_line(band.frequencies))
        ):
            # No usual RM shows at these wavelengths, and a search would only widen the angle's error.
            wide = BandFit(measured, band, Depths.whole(band))
            if (np.abs(wide.rm.value) - depths.high > _CLEAR_RM * wide.rm.error).any():
                self.fit = wide

    @property
    def has_rms(self) -> bool:
        """Whether the band can measure an RM."""
        return self.fit is not None and not self.fit.depths.is_single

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
        found = {"pitch": self.pitch, **self._integrals()}
        if fit := self.fit:
            model = self.model
            value, error = np.multiply(fit.netflux, model.to_reference)
            netflux = Measured(value + self._cancelled, error)
            found.update(
                netflux=netflux, netfraction=ratio(netflux, model.stokes_i), rm=fit.rm, angle=fit.angle
            )
            found.update(
                {name: getattr(model, name) for name in ("spectral_index", "rm_dispersion", "fraction0")}
            )
        return found

    @cached_property
    def interval(self) -> Any:
        """The lowest and the highest net flux."""
        if self.fit is None:
            return self.unknown
        return self.fit.interval(self.confidence) * self.model.to_reference + self._cancelled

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

    def rows(self, means: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
        """Add the columns of `BAND_COLUMNS`, and the flags, to the rows of the means over the channels."""
        found = [cells(np.broadcast_to(column(self), len(means))) for column in BAND_COLUMNS.values()]
        return [
            {
                **row,
                "flag": FLAG_SEPARATOR.join(filter(None, (row["flag"], flag))),
                **dict(zip(BAND_COLUMNS, more)),
            }
            for row, flag, *more in zip(means, joined(self.flags), *found)
        ]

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
        for flag, meaning in _FLAGS.values():
            if (numbers := np.flatnonzero(self.flags[flag])).size:
                more = f" (and {len(numbers) - 1} more)" * (len(numbers) > 1)
                log.warn(f"The band of {self.table.listed.labels[numbers[0]]['name']!r}{more} {meaning}.")

    def _of_spiral(self, spectra: Spectra, used: np.ndarray, band: Band, depths: Depths) -> BandFit:
        """Fit the sums along the rings, find the spiral at their RM, and fit again along that."""
        spiral, wedges = self.spectra.spiral, self.spectra.wedges[..., used]
        assert spiral
        fit = BandFit(spectra._replace(z=spiral.summed(wedges, np.zeros(len(wedges)))), band, depths)
        for _ in range(_SPIRAL_ROUNDS):
            back = (
                np.exp(-2j * fit.best_rm[:, None] * (band.lambda2 + band.offsets)) * band.weights * fit.known
            )
            pitch, _, rate = spiral.pitch(np.einsum("awc,ac->aw", wedges, back))
            fit = BandFit(spectra._replace(z=spiral.summed(wedges, pitch)), band, depths)
        self.pitch = Measured(np.where(np.isnan(fit.angle.value), np.nan, pitch), fit.angle.error / rate)
        return fit

    def _integrals(self) -> dict[str, Measured]:
        """For a line, the sums of `flux` and `iflux` times the channel width in km/s."""
        table, fluxes = self.table, self.table.fluxes
        if (widths := table.line_widths) is None:
            return {}
        correlate, known = channel_correlator(np.array(table.channels), self._correlation), table.usable

        def integral(flux: np.ndarray, sigma: np.ndarray, leaked: np.ndarray | float) -> Measured:
            flux, sigma, leaked = (np.where(known, each * widths, 0) for each in (flux, sigma, leaked))
            error = np.sqrt(np.sum(sigma * correlate(sigma), axis=1) + leaked.sum(axis=1) ** 2)
            return Measured(*np.where(known.any(axis=1), (flux.sum(axis=1), error), np.nan))

        # A filter loses part of a small source that is faint in each channel. The net flux loses only what
        # the angles cancel, which in an unresolved source is nothing.
        of_net = np.hypot(fluxes.sigma_q, fluxes.sigma_u) / math.sqrt(2)
        net, share = line_spectrum(fluxes.q + 1j * fluxes.u, of_net, fluxes.iflux, correlate)
        gained = share * np.nan_to_num(net - fluxes.flux.value) * table.is_projected
        if not isinstance(table.listed.apertures, Points):
            gained *= np.sum(gained * widths, axis=1, keepdims=True) > 0
        sigma = fluxes.sigma_p + (gained != 0) * share * np.nan_to_num(of_net - fluxes.sigma_p)
        return {
            "integral": integral(fluxes.flux.value + gained, sigma, fluxes.leaked),
            "iintegral": integral(*fluxes.iflux, 0.0),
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


BAND_COLUMNS: dict[str, BandColumn] = {
    **{name: _of_aperture(name) for name in OF_THE_PLACE},
    "reference_frequency": _of_fit("frequency"),
    **_with_error("netflux"),
    "netflux_low": lambda band: band.interval[0],
    "netflux_high": lambda band: band.interval[1],
    **_with_error("netfraction"),
    "snr": _of_fit("snr"),
    **_with_error("rm"),
    **_with_error("angle"),
    **_with_error("pitch"),
    "misfit": _of_fit("misfit"),
    **_with_error("spectral_index"),
    **_with_error("rm_dispersion"),
    **_with_error("fraction0"),
    **_with_error("integral"),
    **_with_error("iintegral"),
    **{name: _of_aperture(name) for name in ("image", "object", "method", "version")},
}
