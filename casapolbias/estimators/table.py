"""The table of estimators. A new one is a function, a row here and a name in the task XML."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Callable

from . import adaptive, mmf, pixelwise
from . import adaptive as spectral
from .block import Block, Estimate, Options


@dataclass(frozen=True)
class Estimator:
    """All that the rest of the package may know about a method. No other code tests for its name."""

    run: Callable[[Block, Options], Estimate]
    needs_sigma: bool = True
    needs_correlation: bool = False
    needs_white_noise: bool = False
    """Such a filter draws a warning on correlated noise, and is checked for the bright flux that it loses."""
    needs_angle: bool = False
    needs_band: bool = False
    """Whether it takes a channel's direction from the other channels."""
    corrects: bool = True
    zero_mean: bool = False
    """Whether blank sky comes out evenly about zero."""
    blank_bias: Callable[[Options], float] = lambda options: 0.0
    """What such a method still leaves there, in σ."""
    halo: Callable[[Options, float], int] | None = None
    """How many pixels far a filter looks, given the FWHM of the noise correlation. None for one pixel."""
    faint_sum_scatter: float = 1.0
    """The scatter of sums of P* below S/N 0.5, over that of sums of Q, where it is above 1."""
    on_coarse_grid: Callable[[Block, Options], Estimate] | None = None
    """If it can take its surroundings from a coarse grid: what gives its direction on that grid."""
    takes_guide: bool = False
    """Whether Stokes I can guide it."""
    own_angle_snr: float = math.inf
    """From this S/N on, anglemode='auto' gives a pixel its own angle instead of the filter's."""


ESTIMATORS = {
    "adaptive": Estimator(
        adaptive.adaptive,
        needs_correlation=True,
        zero_mean=True,
        halo=adaptive.halo,
        on_coarse_grid=adaptive.adaptive,
        faint_sum_scatter=1.27,
        takes_guide=True,
        own_angle_snr=3.0,
    ),
    "mmf": Estimator(
        mmf.modified_median,
        needs_sigma=False,
        needs_white_noise=True,
        zero_mean=True,
        blank_bias=mmf.blank_bias,
        halo=mmf.halo,
        faint_sum_scatter=1.23,
    ),
    "none": Estimator(pixelwise.uncorrected, needs_sigma=False, corrects=False),
    "wk": Estimator(pixelwise.from_curve(pixelwise.wardle_kronberg)),
    "signed-wk": Estimator(pixelwise.signed_wardle_kronberg),
    "mas": Estimator(pixelwise.modified_asymptotic),
    "ml": Estimator(pixelwise.from_curve(pixelwise.maximum_likelihood)),
    "polco": Estimator(pixelwise.from_curve(pixelwise.polco)),
    "median": Estimator(pixelwise.from_curve(pixelwise.rice_median)),
    "bayes": Estimator(pixelwise.from_curve(pixelwise.posterior_mean)),
    "known-angle": Estimator(pixelwise.known_angle, needs_sigma=False, needs_angle=True, zero_mean=True),
    "comb": Estimator(pixelwise.from_curve(pixelwise.rice_mean)),
    "spectral": Estimator(
        spectral.spectral,
        needs_correlation=True,
        needs_band=True,
        zero_mean=True,
        halo=adaptive.halo,
        on_coarse_grid=adaptive.adaptive,
        own_angle_snr=3.0,
    ),
}
METHODS = ("auto", *ESTIMATORS)

# What 'auto' chooses from.
FOR_WHITE_NOISE, FOR_CORRELATED_NOISE, UNCORRECTED = "mmf", "adaptive", "none"
FOR_WIDE_BANDS = "spectral"


def needs_angle(method: str) -> bool:
    """Whether a method, which may be 'auto', projects on an angle that the user must give."""
    return method in ESTIMATORS and ESTIMATORS[method].needs_angle
