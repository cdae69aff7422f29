"""What a reader left out of a user's file, or took with a doubt, so that nothing goes unsaid."""

from __future__ import annotations

from .casa.log import TaskLog

_MOST_PLACES = 5  # named in a message


class LeftOut:
    """The account of one file, which `shown` names as in "catalog='a.csv'"."""

    def __init__(self, shown: str) -> None:
        self.shown = shown
        self._places: dict[tuple[str, str], list[str]] = {}
        self._doubts: list[str] = []

    def add(self, what: str, place: str, advice: str = "") -> None:
        """Count one of `what`, a plural. With `advice`, for one that may have been meant, it is a warning."""
        self._places.setdefault((what, advice), []).append(place)

    def doubt(self, text: str) -> None:
        """Keep a warning about something that was not left out."""
        self._doubts.append(text)

    def report(self, log: TaskLog) -> None:
        """Log a line for each kind."""
        for (what, advice), places in self._places.items():
            listed = ", ".join(places[:_MOST_PLACES]) + " and more" * (len(places) > _MOST_PLACES)
            text = f"{self.shown}: {what} were left out, {len(places)} in all ({listed}). {advice}"
            (log.warn if advice else log.info)(text.rstrip())
        for text in self._doubts[:_MOST_PLACES]:
            log.warn(text)
