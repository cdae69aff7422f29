"""A text file with a number for each channel, such as the frequencies and the noise that RM-Tools reads."""

from __future__ import annotations

import math
import re
from typing import Callable, NamedTuple

from ..errors import PolbiasError
from ..imaging.units import split_quantity
from .left_out import LeftOut
from .text_file import MISSING, content_of, lines_of, plain_characters

_BEGINS_WITH_NUMBER = re.compile(r"[-+]?\.?\d|[-+]?(nan|inf)\b", re.I)
# The words of a heading such as 'Frequency (MHz)', 'rms in mJy/beam', 'rms/mJy' or 'freq_GHz'.
_BETWEEN_WORDS = re.compile(r"""[\s_()\[\]#:,;"']+|/(?=[a-zµμ]?(?:hz|jy))""", re.I)
_TEXT_SAMPLE = 4096  # bytes


class Listed(NamedTuple):
    """One entry of the file."""

    value: float
    """NaN for 'nan' and the like."""
    unit: str
    """Its own, or else that of the heading, or ''."""
    place: str
    """As in 'line 7'."""


def is_text_file(path: str) -> bool:
    """Whether a path is that of a file of text, and so of no image."""
    try:
        with open(path, "rb") as file:
            start = file.read(_TEXT_SAMPLE)
    except OSError:
        return False
    is_utf16 = start.startswith((b"\xff\xfe", b"\xfe\xff"))
    return is_utf16 or not re.search(rb"\ASIMPLE  =|[\x01-\x08\x1f]|\A\0|\A\Z", start)


def read_numbers(path: str, left_out: LeftOut, is_unit: Callable[[str], bool]) -> list[Listed]:
    """One number on each line, or all on one line. Comments, and lines of words above them, are counted.

    `is_unit` tells whether a word is a unit that the numbers may have.
    """
    rows: list[tuple[str, str]] = []
    heading = ""
    for number, line in enumerate(lines_of(content_of(path, left_out.shown)), 1):
        place, text = f"line {number}", plain_characters(line).strip(" ,;")
        content = text.partition("#")[0].strip(" ,;\"'[]")
        if content and (rows or _BEGINS_WITH_NUMBER.match(content) or content.lower() in MISSING):
            rows.append((content, place))
        elif text:
            left_out.add("comments and headings", place)
            heading = heading if rows else _unit_in(text, is_unit) or heading
    if len(rows) == 1:
        rows = [(part, rows[0][1]) for part in re.split(r"[ ,;]+(?=[-+.\d]|nan)", rows[0][0])]
    if not rows:
        raise PolbiasError(f"{left_out.shown} holds no numbers. Write one for each channel, on its own line.")
    return [_listed(text, place, heading, left_out.shown, is_unit) for text, place in rows]


def _unit_in(heading: str, is_unit: Callable[[str], bool]) -> str:
    """The unit that a line of words names, or ''. That of a number, as in '1 MHz wide', is none."""
    words = [word.rstrip(".") for word in _BETWEEN_WORDS.split(heading) if word.rstrip(".")]
    if any(letter.isdigit() for letter in heading):
        words = [] if len(words) < 2 or split_quantity(words[-2]) else words[-1:]
    return next(filter(is_unit, reversed(words)), "")


def _listed(text: str, place: str, heading: str, shown: str, is_unit: Callable[[str], bool]) -> Listed:
    if text.lower() in MISSING:
        return Listed(math.nan, heading, place)
    quantity = split_quantity(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", text))  # as Fortran writes powers
    if quantity is None or (quantity[1] and not is_unit(quantity[1])):
        raise PolbiasError(
            f"{shown} has {text[:40]!r} in {place}, which is not one number, perhaps with a fitting unit. "
            "Write one for each channel on its own line, with a decimal point and without other columns."
        )
    return Listed(quantity[0], quantity[1] or heading, place)
