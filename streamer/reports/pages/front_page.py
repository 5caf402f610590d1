"""The first page: the findings on the left, and their trends on the right."""

from streamer.reports.pages.charts import draw_trends
from streamer.reports.pages.fonts import BOLD, width_mm, wrapped
from streamer.reports.pages.scripts import plain
from streamer.reports.pages.sheet import BOTTOM, GRAVE, INK, LEFT, RULE, SOFT, TOP, WIDTH, Sheet
from streamer.reports.statements import Statement, statements
from streamer.reports.summary import Summary
from streamer.reports.words import Clock, lasting

_TOPIC_WIDTH, _TEXT_WIDTH, _CHARTS_WIDTH = 40.0, 112.0, 102.0
_ROWS_TOP, _ROWS_BOTTOM = TOP + 11, BOTTOM - 9
_SIZES_PT = (8.5, 8.0, 7.5, 7.0, 6.5, 6.0)  # the largest at which all rows fit is used
_MOST_LINES = 4
_LINE_MM_PER_PT, _LEAST_PADDING, _MOST_PADDING = 0.45, 1.6, 4.0
_HOW_TO_READ = (
    "All findings are automatic: check them against the ECG on the next pages. "
    "Minimum and maximum rates are means over 10 s; an episode's rate can be that of a "
    "few beats. A run is three or more beats. Runs of tachycardia that follow each other closely "
    "are one episode. An ST episode is a change from this patient's own baseline; ST elevation is "
    "a level that meets the infarction limits."
)


def draw_front_page(sheet: Sheet, summary: Summary, clock: Clock, notes: list[str]) -> None:
    """`notes` are further warnings about the recording."""
    span = f"{clock.full(clock.from_s)} to {clock.full(clock.to_s)}"
    sheet.text(LEFT, TOP + 6, "ECG report", 16, font=BOLD)
    sheet.text(LEFT + _TOPIC_WIDTH, TOP + 6, f"{span} ({lasting(summary['duration_s'])})", 11)
    rows = statements(summary, clock)
    if notes:
        rows.append(Statement("About the file", "", "; ".join(notes)))
    _draw_rows(sheet, rows)
    left = LEFT + WIDTH - _CHARTS_WIDTH
    draw_trends(sheet, summary, clock, (left, _ROWS_TOP, _CHARTS_WIDTH, _ROWS_BOTTOM - _ROWS_TOP))
    for number, line in enumerate(wrapped(_HOW_TO_READ, WIDTH, 6.5, 3)):
        sheet.text(LEFT, _ROWS_BOTTOM + 4.5 + 3 * number, line, 6.5, SOFT)
    sheet.y = BOTTOM


def _draw_rows(sheet: Sheet, rows: list[Statement]) -> None:
    for size_pt in _SIZES_PT:
        indents = [width_mm(row.finding, size_pt, BOLD) + 2.5 * bool(row.finding) for row in rows]
        details = [
            wrapped(plain(row.details), _TEXT_WIDTH, size_pt, _MOST_LINES, indent) or [""]
            for row, indent in zip(rows, indents, strict=True)
        ]
        line_mm = _LINE_MM_PER_PT * size_pt
        spare = _ROWS_BOTTOM - _ROWS_TOP - line_mm * sum(map(len, details))
        if (padding := min(_MOST_PADDING, spare / len(rows))) >= _LEAST_PADDING:
            break
    x, y = LEFT + _TOPIC_WIDTH, _ROWS_TOP
    for row, indent, lines in zip(rows, indents, details, strict=True):
        sheet.lines([[(LEFT, y), (x + _TEXT_WIDTH, y)]], RULE, 0.15)
        baseline = y + padding / 2 + 0.78 * line_mm
        sheet.text(LEFT, baseline, row.topic, size_pt, SOFT)
        sheet.text(x, baseline, row.finding, size_pt, GRAVE if row.is_grave else INK, font=BOLD)
        for number, line in enumerate(lines):
            sheet.text(x + indent * (not number), baseline + number * line_mm, line, size_pt)
        y += padding + line_mm * len(lines)
