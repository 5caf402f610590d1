"""Lists that may run over several pages."""

from collections.abc import Mapping, Sequence

from streamer.reports.pages.fonts import BOLD, wrapped
from streamer.reports.pages.scripts import plain
from streamer.reports.pages.sheet import LEFT, RIGHT, RULE, SOFT, Sheet

_SIZE_PT, _LINE_HEIGHT, _PADDING, _HEAD_HEIGHT = 8.0, 3.6, 1.4, 13.0
_MOST_LINES = 12


def draw_table(
    sheet: Sheet,
    title: str,
    widths: Mapping[str, float],
    rows: Sequence[Sequence[str]],
    note: str = "",
) -> None:
    """`widths` has each column's name and width. The head is repeated on each page."""
    for number, row in enumerate(rows):
        cells = [
            wrapped(plain(text), width - 3, _SIZE_PT, _MOST_LINES)
            for text, width in zip(row, widths.values(), strict=True)
        ]
        height = _LINE_HEIGHT * max(1, *map(len, cells)) + _PADDING
        if sheet.make_room(height + _HEAD_HEIGHT * (not number)) or not number:
            _draw_head(sheet, title + ", continued" * bool(number), widths, note)
        sheet.lines([[(LEFT, sheet.y), (RIGHT, sheet.y)]], RULE, 0.15)
        x = LEFT
        for lines, width in zip(cells, widths.values(), strict=True):
            for line_number, line in enumerate(lines):
                sheet.text(x, sheet.y + 3.5 + line_number * _LINE_HEIGHT, line, _SIZE_PT)
            x += width
        sheet.y += height
    sheet.y += 3


def _draw_head(sheet: Sheet, title: str, widths: Mapping[str, float], note: str) -> None:
    sheet.text(LEFT, sheet.y + 5, title, 11, font=BOLD)
    sheet.text(RIGHT, sheet.y + 5, note, _SIZE_PT, align="right")
    x = LEFT
    for name, width in widths.items():
        sheet.text(x, sheet.y + _HEAD_HEIGHT - 1.6, name, _SIZE_PT, SOFT)
        x += width
    sheet.y += _HEAD_HEIGHT
