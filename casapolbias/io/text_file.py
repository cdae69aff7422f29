"""The content of a small file that a user saved."""

from __future__ import annotations

import gzip
import unicodedata
import zlib
from typing import IO, cast

from ..errors import PolbiasError

MAX_BYTES = 2**29
MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "...")
# ftfy leaves these, since they are right in prose.
_SIGNS = str.maketrans(
    {**dict.fromkeys("−–‐", "-"), **dict.fromkeys("′‘’", "'"), **dict.fromkeys("″“”", '"'), "º": "°"}
)


def is_gzipped(path: str) -> bool:
    """Whether a file begins as gzip does, whatever its name."""
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def opened(path: str) -> IO[bytes]:
    """A file that is unpacked as it is read."""
    return cast("IO[bytes]", gzip.open(path)) if is_gzipped(path) else open(path, "rb")


def content_of(path: str, shown: str, most: int = MAX_BYTES) -> bytes:
    """The bytes of a file, unpacked if it is gzipped. `shown` names it in an error."""
    try:
        with opened(path) as file:
            content = file.read(most + 1)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise PolbiasError(f"{shown} cannot be read ({cause}). Check its name, or copy it again.") from None
    if len(content) > most:
        raise PolbiasError(f"{shown} is larger than the limit of {most // 2**20} MiB. Cut it to the image.")
    return content


def lines_of(content: bytes | str) -> list[str]:
    """The lines of a text in any usual encoding, without control characters. Its words stay as typed."""
    import ftfy

    text = content if isinstance(content, str) else ftfy.guess_bytes(content)[0]
    return ftfy.fix_text(text, unescape_html=False, uncurl_quotes=False, fix_encoding=False).splitlines()


def plain_characters(text: str) -> str:
    """For numbers and units: with plain digits, signs, marks and single spaces."""
    return " ".join(unicodedata.normalize("NFKC", text.translate(_SIGNS)).split())
