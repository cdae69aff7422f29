"""What a job that makes maps hands to the writer."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..diagnostics.self_check import ChannelCheck
from ..imaging.window import Window


@dataclass
class ChunkProducts:
    """The products of one chunk."""

    channels: range
    window: Window
    maps: dict[str, np.ndarray]
    """Each as (channel, y, x), with NaN for masked pixels."""
    with_masked: set[str] = field(default_factory=set)
    """The products that hold a NaN. The writer's thread is too busy to look."""
    checks: dict[int, ChannelCheck] = field(default_factory=dict)
    """The self-check of each channel."""
    troubled: dict[str, np.ndarray] = field(default_factory=dict)
    """For a band, the pixels that each of its self-checks counts, as (y, x)."""
