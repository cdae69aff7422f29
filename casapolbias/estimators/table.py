"""The table of estimators, from the value of `method` to the function that computes it.

To add one:

1. Write a function `(Block, Options) -> Estimate`; `pixelwise.known_angle` is a short example. If P*/σ
   depends only on P̂/σ, write just that curve, like `pixelwise.wardle_kronberg`, and wrap it in
   `pixelwise.from_curve`.
2. Add a row to `ESTIMATORS` that says what it needs. A filter, which looks at neighbours, also gives a
   `halo`.
3. Add its name to the choices of `method` in task_xml/source/shared.xml, and run `python -m tools.generate`.
   A parameter of its own goes there too, and into `block.Options`.
4. Test it on a known sky in tests/arrays/, and describe it in docs/reference/methods.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Callable

from . import adaptive, mmf, pixelwise
from .block import Block, Estimate, Options


@dataclass(frozen=True)
class Estimator:
    """A method's function, and its properties. Other code reads these, and never branches on the name."""

    run: Callable[[Block, Options], Estimate]
    needs_sigma: bool = True
    needs_correlation: bool = False
    needs_white_noise: bool = False
    """Such a filter draws a warning on correlated noise, and is checked for the bright flux that it loses."""
    needs_angle: bool = False
    """Whether it projects on an angle that the user gives."""
    needs_band: bool = False
    """Whether it takes a channel's direction from the other channels."""
    corrects: bool = True
    """False for the method that returns P̂ as it is."""
    zero_mean: bool = False
    """Whether blank sky scatters evenly about zero."""
    blank_bias: Callable[[Options], float] = lambda options: 0.0
    """The mean P*/σ that such a method still leaves on blank sky."""
    halo: Callable[[Options, float], int] | None = None
    """Returns how many pixels far a filter looks, given L in pixels. None for a method of one pixel."""
    faint_sum_scatter: float = 1.0
    """The scatter of sums of P* below S/N 0.5, over that of sums of Q, where it is above 1."""
    on_coarse_grid: Callable[[Block, Options], Estimate] | None = None
    """The function to run on `Block.coarse`, or None if the method cannot use such a grid."""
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
        adaptive.spectral,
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
