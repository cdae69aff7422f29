"""Polarised intensity without the noise bias. Importing this package does not load CASA.

The public interface is what `__all__` names here and in `casapolbias.gotasks`.
"""

from ._version import __version__
from .casa.prompt import register as _register
from .debias import Debiased, debias
from .errors import PolbiasError, PolbiasWarning
from .tasks.call import polplot_axes
from .tasks.signatures import polbias, polflux, polplot, polrm

__all__ = [
    "Debiased",
    "PolbiasError",
    "PolbiasWarning",
    "__version__",
    "debias",
    "polbias",
    "polflux",
    "polplot",
    "polplot_axes",
    "polrm",
]

_register(f"{__name__}.tasks.signatures")
