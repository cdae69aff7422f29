"""The content of a small file that a user saved."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import unicodedata

from ..errors import PolbiasError

MAX_BYTES = 2**29
MISSING = ("", "nan", "na", "n/a", "null", "none", "-", "--", "---", "...")
_TYPOGRAPHY = str.maketrans({**dict.fromkeys("−–‐", "-"), **dict.fromkeys("′’", "'"), "”": '"', "º": "°"})


def content_of(path: str, shown: str) -> bytes:
    """The bytes of a file, unpacked if it is gzipped. `shown` names it in an error."""
    try:
        with open(path, "rb") as file:
            packed = file.peek(2).startswith(b"\x1f\x8b")
            content = (gzip.GzipFile(fileobj=file) if packed else file).read(MAX_BYTES + 1)
    except (OSError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise PolbiasError(f"{shown} cannot be read ({cause}). Give the name of a table's file.") from None
    if len(content) > MAX_BYTES:
        raise PolbiasError(f"{shown} is larger than {MAX_BYTES // 2**20} MiB. Cut it to the image's field.")
    return content


def decoded(content: bytes) -> str:
    """The text of a file that a user saved, in UTF-16, UTF-8 or else Windows' Western encoding."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")  # what Excel saves as CSV in the West


def lines_of(content: bytes) -> list[str]:
    """The lines of a text with any line ends, without the marks that joining or padding files leaves."""
    return io.StringIO(re.sub("[\0\x1a\ufeff]", "", decoded(content)), newline=None).readlines()


def plain_characters(text: str) -> str:
    """With plain digits, signs, marks and single spaces in place of what word processors write."""
    plain = unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHY)).translate(_TYPOGRAPHY)
    return " ".join(plain.replace("\0", " ").split())
