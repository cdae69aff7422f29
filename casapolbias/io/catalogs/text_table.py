"""A table whose cells are text, whatever the file's format."""

from __future__ import annotations

from typing import Container, NamedTuple, Sequence


class TextTable(NamedTuple):
    """Cells are stripped text, and '' where they are empty or masked."""

    headings: Sequence[str]
    units: Sequence[str]
    """As the file's format records them; '' if it does not."""
    descriptions: Sequence[str]
    """What the file says of each column; '' if nothing."""
    preamble: str
    """What it says of the whole table: its title, comments and keywords."""
    rows: Sequence[Sequence[str]]
    places: Sequence[str]
    """Where each row stands, as in 'line 7'."""
    commented: Container[int] = ()
    """The indices of the rows that begin with a '#', and so may be comments."""
    fault: str = ""
    """Why the rows cannot be used, with the fix; '' if they can."""

    def only(self, indices: Sequence[int]) -> TextTable:
        """The table of some rows."""
        return self._replace(
            rows=[self.rows[n] for n in indices],
            places=[self.places[n] for n in indices],
            commented={new for new, old in enumerate(indices) if old in self.commented},
        )
