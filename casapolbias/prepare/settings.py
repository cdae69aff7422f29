"""From the parameters to the products and cuts of a run, as far as the input allows them."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Mapping

from ..errors import PolbiasError
from ..estimators.block import checked_options
from ..estimators.table import ESTIMATORS
from ..faraday.band import FEWEST_CHANNELS
from ..io.casa.log import TaskLog
from ..jobs.band import require_band
from ..noise.channels import CubeNoise
from ..parameters import Parameters, degrees, read_level, read_rm_range
from ..products import band
from ..products.channel import PRODUCTS
from ..products.product import Cuts, Product
from ..products.settings import MapSettings, missing_noise
from .chain import Chain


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
