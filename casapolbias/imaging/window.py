"""Rectangles of pixels, in the coordinates of the whole plane."""

from __future__ import annotations

from typing import Iterator, NamedTuple, Sequence


class Window(NamedTuple):
    """Rows y0 to y1 and columns x0 to x1, the upper ends excluded."""

    y0: int
    y1: int
    x0: int
    x1: int

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> Window:
        """All pixels of an array whose last two axes are the sky."""
        return cls(0, shape[-2], 0, shape[-1])

    @classmethod
    def around(cls, windows: Sequence[Window]) -> Window:
        """The smallest window that holds all of these."""
        y0, y1, x0, x1 = zip(*windows)
        return cls(min(y0), max(y1), min(x0), max(x1))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.y1 - self.y0, self.x1 - self.x0

    @property
    def size(self) -> int:
        """The number of pixels; 0 for an empty window."""
        return max(self.y1 - self.y0, 0) * max(self.x1 - self.x0, 0)

    @property
    def ranges(self) -> tuple[range, range]:
        """Its rows and its columns."""
        return range(self.y0, self.y1), range(self.x0, self.x1)

    def sampled_shape(self, step: int) -> tuple[int, int]:
        """The shape of every `step`-th pixel."""
        return len(range(self.y0, self.y1, step)), len(range(self.x0, self.x1, step))

    def step_for(self, samples: int) -> int:
        """The least step that leaves at most so many samples along a side."""
        return -(-max(self.shape) // samples)

    def clipped(self, bounds: Window) -> Window:
        """The part that lies inside `bounds`. It may be empty."""
        return Window(
            max(self.y0, bounds.y0), min(self.y1, bounds.y1), max(self.x0, bounds.x0), min(self.x1, bounds.x1)
        )

    def grown(self, halo: int, bounds: Window) -> Window:
        """With a margin of `halo` pixels, as far as `bounds` allow."""
        return Window(self.y0 - halo, self.y1 + halo, self.x0 - halo, self.x1 + halo).clipped(bounds)

    def within(self, outer: Window, step: int = 1) -> tuple[slice, slice]:
        """The slices that cut this window out of an array that covers `outer`."""
        return (
            slice(self.y0 - outer.y0, self.y1 - outer.y0, step),
            slice(self.x0 - outer.x0, self.x1 - outer.x0, step),
        )

    def on_lattice(self, outer: Window, step: int) -> Window:
        """The part inside `outer`, starting on one of every `step`-th pixel of that. It may be empty."""
        y0, y1, x0, x1 = self.clipped(outer)
        y0, x0 = y0 + (outer.y0 - y0) % step, x0 + (outer.x0 - x0) % step
        return Window(y0, max(y1, y0), x0, max(x1, x0))

    def coarsened(self, step: int) -> Window:
        """Its pixels whose coordinates `step` divides, in the coordinates of a grid of only such pixels."""
        return Window(*(-(-edge // step) for edge in self))

    def tiles(self, height: int, width: int) -> Iterator[Window]:
        """Windows of at most this shape that cover it, row by row."""
        for y in range(self.y0, self.y1, height):
            for x in range(self.x0, self.x1, width):
                yield Window(y, min(y + height, self.y1), x, min(x + width, self.x1))

    def strips(self, pixels: int, unit: int) -> list[Window]:
        """Whole rows in windows of up to so many pixels. Their height is a multiple of `unit`, at least 1."""
        width = self.shape[1]
        return list(self.tiles(max(pixels // (width * unit), 1) * unit, width))
