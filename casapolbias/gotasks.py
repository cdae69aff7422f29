"""The tasks as at the CASA prompt, wherever they are called from: each call also writes a .last file."""

from .casa.prompt import casa_task as _casa_task
from .tasks import signatures as _tasks

__all__ = ["polbias", "polflux", "polplot", "polrm"]

polbias = _casa_task(_tasks.polbias, always_prompt=True)
polflux = _casa_task(_tasks.polflux, always_prompt=True)
polplot = _casa_task(_tasks.polplot, always_prompt=True)
polrm = _casa_task(_tasks.polrm, always_prompt=True)
