"""The fonts, and which of them draws each character."""

import re
import unicodedata
from functools import cache
from importlib.util import find_spec
from itertools import groupby
from pathlib import Path

from reportlab.lib.units import mm
from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.cidfonts import UnicodeCIDFont
from reportlab.pdfbase.ttfonts import TTFont

from streamer.reports.pages.scripts import as_drawn
from streamer.reports.words import MONTHS

REGULAR, BOLD = "DejaVuSans", "DejaVuSans-Bold"

# A line may break at a space, but not within "5 Jan 10:00" or "3 min".
_BREAK = re.compile(rf" (?!(?:s|min|h|bpm|mV|{'|'.join(MONTHS)})\b)(?<!{' )(?<!'.join(MONTHS)} )")
_NO_GLYPH = "\N{WHITE SQUARE}"
# PDF viewers bring these fonts themselves. Each is listed with an encoding of what it can draw.
_EAST_ASIAN = (
    ("STSong-Light", "gbk"),
    ("HeiseiMin-W3", "shift_jis"),
    ("HYSMyeongJo-Medium", "cp949"),
)


def runs(text: str, font: str) -> list[tuple[str, str]]:
    """Split text into what each font draws, from left to right."""
    glyphs = (_glyph(character, font) for character in as_drawn(text))
    by_font = groupby(glyphs, key=lambda glyph: glyph[0])
    return [(name, "".join(character for _, character in run)) for name, run in by_font]


def width_mm(text: str, size_pt: float, font: str = REGULAR) -> float:
    return sum(pdfmetrics.stringWidth(run, name, size_pt) for name, run in runs(text, font)) / mm


def shortened(text: str, most_mm: float, size_pt: float, font: str = REGULAR) -> str:
    """Return text as it is if it fits, and else its beginning with an ellipsis."""
    if width_mm(text, size_pt, font) <= most_mm:
        return text
    return text[: _fitting(text, most_mm - width_mm("…", size_pt, font), size_pt, font)] + "…"


def wrapped(
    text: str, most_mm: float, size_pt: float, most_lines: int, indent_mm: float = 0.0
) -> list[str]:
    """Break text into lines. The first is shorter by `indent_mm`, and may be empty."""
    lines: list[str] = []
    while text and len(lines) < most_lines - 1:
        end = _fitting(text, most_mm - indent_mm, size_pt, REGULAR)
        if end < len(text):
            space = max(
                (m.start() for m in _BREAK.finditer(text, 0, end + 6) if m.start() <= end),
                default=0,
            )
            end = space if space > 0 else 0 if indent_mm else max(end, 1)
        lines.append(text[:end])
        text, indent_mm = text[end:].lstrip(" "), 0.0
    return [*lines, shortened(text, most_mm - indent_mm, size_pt)] if text else lines


def _fitting(text: str, most_mm: float, size_pt: float, font: str) -> int:
    """Return how many characters fit."""
    for count, character in enumerate(text):
        most_mm -= size_pt * _character_mm(character, font)
        if most_mm < 0:
            return count
    return len(text)


@cache
def _character_mm(character: str, font: str) -> float:
    return width_mm(character, 1, font)


@cache
def _glyph(character: str, font: str) -> tuple[str, str]:
    """Return the font that draws a character, and the character or its substitute."""
    # ReportLab writes no valid text for characters beyond 16 bits.
    if ord(character) <= 0xFFFF:
        if ord(character) in _embedded(font).face.charToGlyph:
            return font, character
        for name, encoding in _EAST_ASIAN:
            if character.encode(encoding, "ignore"):
                pdfmetrics.registerFont(UnicodeCIDFont(name))
                return name, character
    _embedded(font)
    is_emoji = unicodedata.category(character) == "So"
    return font, f"[{unicodedata.name(character, '?').lower()}]" if is_emoji else _NO_GLYPH


@cache
def _embedded(name: str) -> TTFont:
    """Load a font that matplotlib ships, without the time that importing matplotlib takes."""
    package = find_spec("matplotlib")
    assert package and package.origin
    font = TTFont(name, Path(package.origin).parent / "mpl-data/fonts/ttf" / f"{name}.ttf")
    pdfmetrics.registerFont(font)
    return font
