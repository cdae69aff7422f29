"""From the parameters to the settings of a run, and to its job on a wideband cube."""

from __future__ import annotations

import math
import os
import tempfile
from dataclasses import replace
from typing import Mapping, NamedTuple, Sequence

import numpy as np

from ..arrays.planes import Window
from ..casa.tools import TaskLog
from ..cube.engine import Engine
from ..cube.scratch import ScratchLayer
from ..errors import PolbiasError
from ..estimators.block import Options, checked_options
from ..estimators.table import ESTIMATORS
from ..faraday import maps as band
from ..faraday.band import FEWEST_CHANNELS, Depths
from ..faraday.few_bands import FewBandsJob, are_too_close, searched_range
from ..faraday.job import BandJob, DirectionsJob, require_band, survey, wideband_of
from ..faraday.maps import BandSettings
from ..faraday.prediction import Wideband
from ..io.files import require_space
from ..maps.choice import choose
from ..maps.job import EstimatorJob
from ..maps.products import PRODUCTS, Cuts, Product
from ..maps.settings import MapSettings, missing_noise
from ..noise.channels import CubeNoise
from ..parameters import Parameters, degrees, read_level, read_rm_range
from ..progress import progress
from .chain import Chain

# From the parameters to the products and cuts of a run, as far as the input allows them.


def map_settings(p: Parameters, chain: Chain, log: TaskLog) -> MapSettings:
    """The settings of a run that corrects each channel. Their method may still be 'auto'."""
    settings = MapSettings(
        p.method,
        checked_options(p.boxsize, p.cfactor, p.guide),
        _products(p, PRODUCTS, chain, log),
        _cuts(p, chain),
        bfield=bool(p.get("bfield")),
        anglemode=p.get("anglemode") or "auto",
        has_leakage=_has_leakage(chain),
        rmrange=read_rm_range(p.rmrange),
        target=chain.target,
    )
    stokes = chain.stokes
    if settings.method in ESTIMATORS and settings.estimator.needs_band:
        _require_band(p, chain)
    obstacle = stokes.misfit("I", chain.channels) if "I" in stokes.layers else stokes.without_i
    if settings.is_guided and obstacle:
        log.info(f"Stokes I cannot guide the correction. {obstacle}")
        settings = replace(settings, options=replace(settings.options, guide=False))
    return settings


def _require_band(p: Parameters, chain: Chain) -> None:
    """Refuse at once, and by its cause, an input that gives the method no band."""
    who, source = f"method={p.method!r}", chain.source
    require_band(source.pixels, source.pixels.channels, who, source.image.name)
    if chain.bins and chain.stokes.image.channels < FEWEST_CHANNELS:
        raise PolbiasError(
            f"{who} needs at least {FEWEST_CHANNELS} channels, and binchans={p.binchans!r} leaves "
            f"{chain.stokes.image.channels}. Leave out binchans: this method uses the whole band anyway."
        )


def band_settings(p: Parameters, chain: Chain, log: TaskLog) -> band.BandSettings:
    """The settings of a run of `polrm`."""
    lacking = band.lacking_for(len(chain.channels))
    for name in lacking.keys() & set(p.get("products")):
        raise PolbiasError(f"The band has {len(chain.channels)} channels, and {name} {lacking[name]}.")
    table = {name: row for name, row in band.PRODUCTS.items() if name not in lacking}
    products, cuts = _products(p, table, chain, log), _cuts(p, chain)
    has_i = "I" in chain.stokes.layers and not chain.stokes.misfit("I", chain.channels)
    kernel = chain.target and chain.target.kernel_from(chain.corrected_beam)
    return band.BandSettings(products, cuts, bool(p.bfield), _has_leakage(chain), kernel, has_i)


def _has_leakage(chain: Chain) -> bool:
    if is_given := "leakage" in chain.source.pixels.layers:
        chain.stokes.require_i("leakage", chain.channels)
    return is_given


def _products(p: Parameters, table: Mapping[str, Product], chain: Chain, log: TaskLog) -> tuple[str, ...]:
    """The names of the products to write. 'all' stands for those of the table that the input allows."""
    every = "all" in p.get("products")
    products = list(table) if every else list(dict.fromkeys(p.get("products")))
    if of_i := [name for name in products if table[name].needs_i]:
        try:
            chain.stokes.require_i(of_i[0], chain.channels)
        except PolbiasError as error:
            if not every:
                raise
            log.warn(f"{', '.join(of_i[:-1])} and {of_i[-1]} were left out. {error}")
            products = [name for name in products if name not in of_i]
    return tuple(products)


def _cuts(p: Parameters, chain: Chain) -> Cuts:
    snr, i, angle_error = (None if p.get(n) == "" else p.get(n) for n in ("snrcut", "icut", "angleerrcut"))
    if i is not None:
        chain.stokes.require_i("icut")
        i = read_level("icut", i, chain.stokes.image.unit, chain.stokes.layers["I"].factor)
    if angle_error is not None and not 0 < (angle_error := degrees(angle_error)) < math.inf:
        raise PolbiasError(
            f"angleerrcut={p.angleerrcut!r} is not allowed. Give an angle above 0, such as '10deg'."
        )
    return Cuts(snr or None, i, angle_error)  # 0 is no cut, though `snr` can be negative


def without_unmeasurable(
    settings: MapSettings, cube_noise: CubeNoise, p: Parameters, log: TaskLog
) -> MapSettings:
    """Refuse what needs a noise level that no sampled channel shows. products='all' goes without it."""
    noises = list(cube_noise.with_data.values())
    if not noises or any(noise.known for noise in noises):
        return settings
    settings.estimator_for(noises[0])
    needy = [name for name in settings.products if PRODUCTS[name].needs_sigma]
    cuts = settings.cuts.in_need_of_noise
    if cuts or (needy and "all" not in p.products):
        raise missing_noise((cuts or needy)[0], noises[0])
    if needy:
        log.warn(f"{', '.join(needy)} were left out, since the noise could not be measured. Pass sigma.")
    return replace(settings, products=tuple(name for name in settings.products if name not in needy))


# The directions that a band predicts for its channels, as a layer of the cube.
#
# They need all channels of a pixel, and the estimators need whole planes of one channel. So they are worked
# out in a pass of their own, and wait in a scratch file.


def with_directions(
    engine: Engine, job: EstimatorJob, channels: Sequence[int], windows: Sequence[Window], folder: str
) -> Engine:
    """An engine on which the job can run over these channels and windows. Its file goes into `folder`.

    If the job's method needs no band, that is the engine itself.
    """
    if (wideband := job.settings.wideband) is None:
        return engine
    run_of = dict(zip(wideband.models, wideband.runs.of_channel.tolist()))
    runs = sorted({run_of[channel] for channel in channels if channel in run_of})
    place = {run: number for number, run in enumerate(runs)}
    stored = {channel: place[run] for channel, run in run_of.items() if run in place}
    bounds = engine.cube.bounds
    descriptor, path = tempfile.mkstemp(dir=folder, prefix="directions-")
    os.close(descriptor)
    if runs:
        margin = max(job.margin_of_directions(wideband.models[c]) for c in channels if c in run_of)
        needed = [window.grown(margin, bounds) for window in windows]
        require_space(folder, [size := 4 * len(runs) * bounds.size], "the directions that the band predicts")
        os.truncate(path, size)
        with progress("directions", Window.around(needed).size) as bar:
            for window, phases in engine.map(DirectionsJob(wideband, runs), list(wideband.models), needed):
                for number, phase in enumerate(phases):  # a map of the whole file would count as memory
                    offset = 4 * (number * bounds.shape[0] + window.y0) * bounds.shape[1]
                    rows = np.memmap(path, np.float32, "r+", offset, (len(phase), bounds.shape[1]))
                    rows[:, window.x0 : window.x1] = phase
                bar.update(window.size)
    return engine.changed({"predicted": ScratchLayer(path, bounds.shape, stored)}, wideband.models)


# The job for the maps of `polrm`: RM synthesis, or a line through the angles of two or three bands.

_OF_THE_ROTATION = ("rm", "rmerr", "pola", "polaerr")


class PreparedBand(NamedTuple):
    """What is settled for the whole map."""

    wideband: Wideband
    beyond: Sequence[float] = ()
    """The RMs of sources outside a given `rmrange`."""
    of_each: MapSettings | None = None
    """For two or three bands, how each is corrected."""

    def job(self, settings: BandSettings) -> BandJob | FewBandsJob:
        """The job for the products that `settings` names."""
        if self.of_each is None:
            return BandJob(self.wideband, settings)
        return FewBandsJob(self.wideband, settings, self.of_each)


def prepared_band(
    engine: Engine, chain: Chain, settings: BandSettings, rmrange: tuple[float, float] | None
) -> PreparedBand:
    """Measure the band of a chain's channels."""
    if len(chain.channels) >= FEWEST_CHANNELS:
        return PreparedBand(*survey(engine, chain.channels, rmrange, "polrm")[:2])
    wideband = wideband_of(engine, chain.channels, None, "polrm", fewest=2)
    band = wideband.band
    if are_too_close(band.lambda2 + band.offsets, rmrange) and set(settings.products) & set(_OF_THE_ROTATION):
        low, high = band.frequencies.min() / 1e9, band.frequencies.max() / 1e9
        raise PolbiasError(
            f"{low:.6g} and {high:.6g} GHz lie too close for an RM: all of rmrange barely turns one against "
            "the other. Give bands further apart or, if you expect a far larger RM, a wider rmrange. "
            "polbias with binchans averages them."
        )
    depths = Depths(*searched_range(band.lambda2 + band.offsets, rmrange), half=2)
    of_each = MapSettings(
        "auto", Options(guide=settings.has_i), has_leakage=settings.has_leakage, target=chain.target
    )
    return PreparedBand(replace(wideband, depths=depths), (), choose(engine, of_each).settings)
