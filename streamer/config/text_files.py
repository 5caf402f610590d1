"""Finding the encoding of a text file that a person or a spreadsheet saved."""

import codecs
from pathlib import Path

_SAMPLE_BYTES = 1 << 16
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
LEGACY_ENCODING = "cp1252"


def detect_encoding(path: Path) -> str:
    """Return the encoding by byte-order mark, by the zero bytes of UTF-16, or by trying UTF-8.

    Anything else is read as Windows-1252. That is safe for numbers, since all legacy code pages
    agree on digits and separators.
    """
    with path.open("rb") as file:
        return _encoding_of(file.read(_SAMPLE_BYTES))


def decode_start(head: bytes) -> str:
    """Return the text of a file's first bytes, which may end within a character."""
    return head.decode(_encoding_of(head[:_SAMPLE_BYTES]), errors="replace")


def _encoding_of(head: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return LEGACY_ENCODING
    return "utf-8"


def read_text(path: Path) -> str:
    """Return a small file's text in its detected encoding, with Unix line ends."""
    return path.read_text(encoding=detect_encoding(path), errors="replace")
