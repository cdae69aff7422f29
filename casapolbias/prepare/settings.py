"""The settings of a run, from its parameters and its prepared input, and the passes that a band needs first.

`map_settings` serves the tasks that correct each channel, and `band_settings` serves `polrm`.
"""

from __future__ import annotations

import math
import os
import tempfile
from dataclasses import replace
from typing import Mapping, NamedTuple, Sequence

from ..arrays.planes import Window
from ..casa.tools import TaskLog
from ..cube.engine import Engine
from ..cube.scratch import VALUE_BYTES, ScratchLayer
from ..errors import PolbiasError
from ..estimators.block import Options, make_options
from ..estimators.table import ESTIMATORS
from ..faraday import maps as band_maps
from ..faraday.band import FEWEST_CHANNELS, Depths
from ..faraday.few_bands import FewBandsJob, bands_are_too_close, few_band_rm_limits
from ..faraday.job import BandJob, DirectionsJob, measure_wideband, require_band, survey_cube
from ..faraday.maps import BandSettings
from ..faraday.prediction import Wideband
from ..io.files import require_space
from ..maps.choice import choose_method
from ..maps.job import EstimatorJob
from ..maps.products import PRODUCTS, Cuts, Product
from ..maps.settings import MapSettings, missing_noise_error
from ..noise.channels import CubeNoise
from ..parameters import Parameters, read_degrees, read_level, read_rm_range
from ..progress import progress
from .chain import Chain

_ROTATION_PRODUCTS = {"rm", "rmerr", "pola", "polaerr"}


def map_settings(p: Parameters, chain: Chain, log: TaskLog) -> MapSettings:
    """Return the method, products and cuts of a run that corrects each channel.

    What the input cannot give is refused. The method may still be 'auto', until the noise is known.
    """
    settings = MapSettings(
        p.method,
        make_options(p.boxsize, p.cfactor, p.guide),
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
    obstacle = stokes.beam_mismatch("I", chain.channels) if "I" in stokes.layers else stokes.without_i
    if settings.is_guided and obstacle:
        log.info(f"Stokes I cannot guide the correction. {obstacle}")
        settings = replace(settings, options=replace(settings.options, guide=False))
    return settings


def _require_band(p: Parameters, chain: Chain) -> None:
    """Refuse an input with too few channels for a wideband method, before any long work."""
    who, source = f"method={p.method!r}", chain.source
    require_band(source.pixels, source.pixels.channels, who, source.image.name)
    if chain.bins and chain.stokes.image.channels < FEWEST_CHANNELS:
        raise PolbiasError(
            f"{who} needs at least {FEWEST_CHANNELS} channels, and binchans={p.binchans!r} leaves "
            f"{chain.stokes.image.channels}. Leave out binchans: this method uses the whole band anyway."
        )


def band_settings(p: Parameters, chain: Chain, log: TaskLog) -> BandSettings:
    """Return the products and cuts of a run of `polrm`, or refuse what the input cannot give."""
    lacking = band_maps.unavailable_products(len(chain.channels))
    for name in lacking.keys() & set(p.get("products")):
        raise PolbiasError(f"The band has {len(chain.channels)} channels, and {name} {lacking[name]}.")
    table = {name: row for name, row in band_maps.PRODUCTS.items() if name not in lacking}
    products, cuts = _products(p, table, chain, log), _cuts(p, chain)
    has_i = "I" in chain.stokes.layers and not chain.stokes.beam_mismatch("I", chain.channels)
    kernel = chain.target and chain.target.kernel_from(chain.corrected_beam)
    return BandSettings(products, cuts, bool(p.bfield), _has_leakage(chain), kernel, has_i)


def _has_leakage(chain: Chain) -> bool:
    """Return whether `leakage` was given, and refuse it without Stokes I."""
    if is_given := "leakage" in chain.source.pixels.layers:
        chain.stokes.require_i("leakage", chain.channels)
    return is_given


def _products(p: Parameters, table: Mapping[str, Product], chain: Chain, log: TaskLog) -> tuple[str, ...]:
    """Return the names of the products to write. 'all' stands for all that the input allows."""
    every = "all" in p.get("products")
    products = list(table) if every else list(dict.fromkeys(p.get("products")))
    if needing_i := [name for name in products if table[name].needs_i]:
        try:
            chain.stokes.require_i(needing_i[0], chain.channels)
        except PolbiasError as error:
            if not every:
                raise
            log.warn(f"{', '.join(needing_i[:-1])} and {needing_i[-1]} were left out. {error}")
            products = [name for name in products if name not in needing_i]
    return tuple(products)


def _cuts(p: Parameters, chain: Chain) -> Cuts:
    i, angle_error = None, None
    if p.get("icut") not in ("", None):
        chain.stokes.require_i("icut")
        i = read_level("icut", p.icut, chain.stokes.image.unit, chain.stokes.layers["I"].factor)
    if p.get("angleerrcut") not in ("", None):
        angle_error = read_degrees(p.angleerrcut)
        if not 0 < angle_error < math.inf:
            raise PolbiasError(
                f"angleerrcut={p.angleerrcut!r} is not allowed. Give an angle above 0, such as '10deg'."
            )
    snr = p.get("snrcut") or None  # 0 means no cut, although the S/N can be negative
    return Cuts(snr, i, angle_error)


def drop_products_needing_noise(
    settings: MapSettings, cube_noise: CubeNoise, p: Parameters, log: TaskLog
) -> MapSettings:
    """Return the settings for a cube in which the noise may not be measurable.

    If no sampled channel shows its noise, a method, cut or product that needs it is refused. Only with
    products='all' are such products left out instead, with a warning.
    """
    noises = list(cube_noise.with_data.values())
    if not noises or any(noise.known for noise in noises):
        return settings
    settings.estimator_for(noises[0])  # refuses a method that needs the noise
    needing_noise = [name for name in settings.products if PRODUCTS[name].needs_sigma]
    cuts = settings.cuts.needing_noise
    if cuts or (needing_noise and "all" not in p.products):
        raise missing_noise_error((cuts or needing_noise)[0], noises[0])
    if needing_noise:
        log.warn(
            f"{', '.join(needing_noise)} were left out, since the noise could not be measured. Pass sigma."
        )
    return replace(settings, products=tuple(name for name in settings.products if name not in needing_noise))


def add_predicted_directions(
    engine: Engine, job: EstimatorJob, channels: Sequence[int], windows: Sequence[Window], folder: str
) -> Engine:
    """Return an engine on which the job can run over these channels and windows.

    A wideband method needs the layer 'predicted': the direction in (Q, U) that the band predicts for each
    channel. That takes all channels of a pixel, but the estimators take whole planes of one channel. So it is
    computed here, in a pass of its own, into a file in `folder`. Other methods get the engine unchanged.
    """
    if (wideband := job.settings.wideband) is None:
        return engine
    # Neighbouring channels form runs, which share one plane of directions.
    run_of = dict(zip(wideband.models, wideband.runs.of_channel.tolist()))
    runs = sorted({run_of[channel] for channel in channels if channel in run_of})
    plane_of = {run: plane for plane, run in enumerate(runs)}
    stored = {channel: plane_of[run] for channel, run in run_of.items() if run in plane_of}
    bounds = engine.cube.bounds
    descriptor, path = tempfile.mkstemp(dir=folder, prefix="directions-")
    os.close(descriptor)
    layer = ScratchLayer(path, bounds.shape, stored)
    if runs:
        margin = max(job.direction_margin(wideband.models[c]) for c in channels if c in run_of)
        needed = [window.grow(margin, bounds) for window in windows]
        size = VALUE_BYTES * len(runs) * bounds.size
        require_space(folder, [size], "the directions that the band predicts")
        os.truncate(path, size)
        with progress("directions", Window.around(needed).size) as bar:
            for window, phases in engine.map(DirectionsJob(wideband, runs), list(wideband.models), needed):
                for plane, phase in enumerate(phases):
                    layer.write(plane, window, phase)
                bar.update(window.size)
    return engine.with_layers_and_models({"predicted": layer}, wideband.models)


class PreparedBand(NamedTuple):
    """What `polrm` settles for the whole map before it makes the products."""

    wideband: Wideband
    beyond: Sequence[float] = ()
    """The RMs of sources outside a given `rmrange`."""
    per_band_settings: MapSettings | None = None
    """How each of two or three bands is corrected. None for RM synthesis."""

    def job(self, settings: BandSettings) -> BandJob | FewBandsJob:
        """Return the job for the products: RM synthesis, or a line through the angles of 2 or 3 bands."""
        if self.per_band_settings is None:
            return BandJob(self.wideband, settings)
        return FewBandsJob(self.wideband, settings, self.per_band_settings)


def prepare_band(
    engine: Engine, chain: Chain, settings: BandSettings, rmrange: tuple[float, float] | None
) -> PreparedBand:
    """Measure the noise of the chain's channels, and settle the Faraday depths to search.

    `rmrange` is in rad/m², or None for the default. For two or three bands, this also chooses their method.
    """
    if len(chain.channels) >= FEWEST_CHANNELS:
        return PreparedBand(*survey_cube(engine, chain.channels, rmrange, "polrm")[:2])
    wideband = measure_wideband(engine, chain.channels, None, "polrm", fewest=2)
    band = wideband.band
    lambda2 = band.lambda2 + band.offsets
    if bands_are_too_close(lambda2, rmrange) and set(settings.products) & _ROTATION_PRODUCTS:
        low, high = band.frequencies.min() / 1e9, band.frequencies.max() / 1e9
        raise PolbiasError(
            f"{low:.6g} and {high:.6g} GHz lie too close for an RM: all of rmrange barely turns one against "
            "the other. Give bands further apart or, if you expect a far larger RM, a wider rmrange. "
            "polbias with binchans averages them."
        )
    depths = Depths(*few_band_rm_limits(lambda2, rmrange), half=2)
    per_band_settings = MapSettings(
        "auto", Options(guide=settings.has_i), has_leakage=settings.has_leakage, target=chain.target
    )
    return PreparedBand(
        replace(wideband, depths=depths), (), choose_method(engine, per_band_settings).settings
    )
