"""The self-checks of all channels of a run, and the warnings that follow from them."""

from __future__ import annotations

from typing import Mapping

from .rules import BRIGHT_FLUX_TO_KEEP, bright_flux_lost
from .self_check import ChannelCheck

_MOST_NAMED = 8  # channels in one warning


class CubeChecks:
    """Collects the checks of chunks as they are done."""

    def __init__(self) -> None:
        self.channels: dict[int, ChannelCheck] = {}

    def add(self, checks: Mapping[int, ChannelCheck]) -> None:
        """Take in those of one chunk."""
        for channel, check in checks.items():
            self.channels[channel] = self.channels[channel] + check if channel in self.channels else check

    def warnings(self, name_channels: bool) -> list[str]:
        """One warning for each rule, worded for the first channel that raised it."""
        texts = {channel: dict(check.warnings) for channel, check in self.channels.items()}
        for channel, check in self.channels.items():
            if check.sums.bright_kept < BRIGHT_FLUX_TO_KEEP:
                texts[channel]["bright_flux_lost"] = bright_flux_lost(check.sums.bright_kept)
        return _merged(texts, name_channels)

    def notes(self, name_channels: bool) -> list[str]:
        """One line for the log of each kind, worded likewise."""
        return _merged({channel: check.notes for channel, check in self.channels.items()}, name_channels)


def _merged(texts: Mapping[int, Mapping[str, str]], name_channels: bool) -> list[str]:
    kinds: dict[str, tuple[str, list[int]]] = {}
    for channel, by_key in sorted(texts.items()):
        for key, text in by_key.items():
            kinds.setdefault(key, (text, []))[1].append(channel)
    return [
        f"{named_channels(channels)}: {text}" if name_channels else text for text, channels in kinds.values()
    ]


def named_channels(channels: list[int]) -> str:
    """The first few of these channels, to start a message with."""
    more = f" and {len(channels) - _MOST_NAMED} more" if len(channels) > _MOST_NAMED else ""
    return f"Channel{'s' * (len(channels) > 1)} {', '.join(map(str, channels[:_MOST_NAMED]))}{more}"
