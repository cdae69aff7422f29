"""The one place that holds the version."""

__version__ = "1.2.0"
