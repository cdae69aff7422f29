"""The parameters of one call of a task."""

from types import SimpleNamespace

Parameters = SimpleNamespace
"""A task's parameters, checked against its XML."""
