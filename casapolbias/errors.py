"""The exception and the warning that casapolbias raises, and messages for mistyped names."""

from __future__ import annotations

import difflib
from typing import Iterable

__all__ = ["PolbiasError", "PolbiasWarning"]


class PolbiasError(ValueError, RuntimeError):
    """A refused input or a failed run. The message names the cause and the fix.

    It is a RuntimeError too, since that is what scripts catch around CASA's own tasks.
    """


class PolbiasWarning(UserWarning):
    """`debias` returned a result that needs a second look."""


def suggest(given: str, names: Iterable[str], likeness: float = 0.5) -> str:
    """Return ' Did you mean ...?' with the name nearest to a mistyped one, or '' if none is near.

    `likeness` is the least similarity, from 0 to 1, at which a name is offered.
    """
    nearest = difflib.get_close_matches(given.lower(), list(names), n=1, cutoff=likeness)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def unknown_choice(parameter: str, given: object, names: Iterable[str]) -> PolbiasError:
    """Return the error to raise for a value of a parameter that is none of the allowed names."""
    names = list(names)
    return PolbiasError(
        f"{parameter}={given!r} is not known. Choose from {', '.join(names)}.{suggest(str(given), names)}"
    )
