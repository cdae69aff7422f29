"""The shapes of a region file as pixels, and the area that they make together."""

from __future__ import annotations

from typing import Callable, NamedTuple, Sequence

import numpy as np

from ...imaging.window import Window
from ..images.layer import Footprint
from ..left_out import LeftOut

STRIP_PIXELS = 2**22  # a footprint is worked out in strips of this size, to bound the memory
NOWHERE = Footprint(Window(0, 0, 0, 0), None)
# These are drawn around or on a source, while texts, rulers and the like only explain a picture.
_MARKS = ("point", "symbol", "line", "polyline", "segment")


class Shape(NamedTuple):
    """One circle, box or such. Its footprint is NOWHERE if it misses the image."""

    label: str
    excluded: bool
    """Whether it is taken away from the shapes before it."""
    channels: range
    footprint: Footprint
    centre: tuple[float, float] | None = None
    """The pixel (x, y) around which it was drawn, where that is known."""


class Combination:
    """Gives, for a channel, the footprint of shapes that are added and taken away in their order."""

    def __init__(self, shapes: Sequence[Shape]) -> None:
        added = [shape for shape in shapes if not shape.excluded and shape.footprint.bounds.size]
        self.bounds = Window.around([shape.footprint.bounds for shape in added]) if added else NOWHERE.bounds
        self.channels = range(
            min((shape.channels.start for shape in added), default=0),
            max((shape.channels.stop for shape in added), default=0),
        )
        self._shapes = [shape for shape in shapes if shape.footprint.bounds.clipped(self.bounds).size]
        self._spans = {shape.channels for shape in self._shapes}
        self._known: dict[frozenset[range], Footprint] = {}

    def __call__(self, channel: int) -> Footprint:
        # Channels that the same shapes reach share one footprint.
        spans = frozenset(span for span in self._spans if channel in span)
        if spans not in self._known:
            self._known[spans] = self._combined([shape for shape in self._shapes if shape.channels in spans])
        return self._known[spans]

    def _combined(self, shapes: Sequence[Shape]) -> Footprint:
        if len(shapes) == 1 and not shapes[0].excluded and shapes[0].footprint.bounds == self.bounds:
            return shapes[0].footprint

        def inside(window: Window) -> np.ndarray:
            result = np.zeros(window.shape, bool)
            for shape in shapes:
                part = shape.footprint.bounds.clipped(window)
                if part.size:
                    result[part.within(window)][shape.footprint.inside(part)] = not shape.excluded
            return result

        return packed(self.bounds, inside)


def skip(left_out: LeftOut, kind: str, place: str) -> None:
    """Count a shape that has no area, such as a 'text' or a 'point'."""
    if kind in _MARKS:
        advice = "To measure there, draw a circle or a polygon, or give a catalog."
        left_out.add("points and lines, which have no area,", place, advice)
    else:
        left_out.add("annotations", place)


def packed(bounds: Window, inside: Callable[[Window], np.ndarray]) -> Footprint:
    """The footprint of a test that gives a (y, x) array for any window within `bounds`."""
    if not bounds.size:
        return NOWHERE
    is_full, rows = True, []
    for strip in bounds.strips(STRIP_PIXELS, 1):
        flags = inside(strip)
        is_full &= bool(flags.all())
        rows.append(np.packbits(flags, axis=1))
    return Footprint(bounds, None if is_full else np.concatenate(rows))


def trimmed(footprint: Footprint) -> Footprint:
    """The same pixels within the smallest bounds."""
    if footprint.bits is None:
        return footprint
    rows = np.flatnonzero(footprint.bits.any(axis=1)) + footprint.bounds.y0
    columns = np.flatnonzero(np.unpackbits(np.bitwise_or.reduce(footprint.bits))) + footprint.bounds.x0
    if not rows.size:
        return NOWHERE
    return packed(
        Window(int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1), footprint.inside
    )
