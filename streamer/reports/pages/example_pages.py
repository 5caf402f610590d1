"""The pages of examples: each one's findings, and below them its strips."""

from collections.abc import Sequence

from streamer.reports.filtering import HIGHPASS_HZ
from streamer.reports.pages.ecg_paper import EcgPaper
from streamer.reports.pages.fonts import BOLD, width_mm, wrapped
from streamer.reports.pages.scripts import plain
from streamer.reports.pages.sheet import BOTTOM, LEFT, SOFT, TOP, WIDTH, Sheet
from streamer.reports.tracings import Tracing
from streamer.reports.words import Clock

_LINE_HEIGHT, _LEGEND_HEIGHT, _SPACE = 4.2, 6.0, 2.5
_MOST_LINES = 3
_LEGEND = (
    "True to scale when printed at 100%; the pulse is 1 mV by 0.2 s. Filters without phase shift, "
    f"which spare the ST segment, remove wander below {HIGHPASS_HZ:g} Hz, and mains at 50 and 60 "
    "Hz. Beats: N normal, S supraventricular, V ventricular, Q "
    "paced or unknown; no label in fibrillation or where the rhythm was not judged. A blue bar "
    "marks the finding."
)
_NO_ECG = "No ECG to show: the signal of this time did not arrive, was not stored, or has expired."

_Line = tuple[str, float, str]  # a title in bold, where the text after it begins, and that text


def draw_examples(sheet: Sheet, tracings: Sequence[Tracing], clock: Clock) -> None:
    """A title always stands on the page of its strip."""
    for tracing in tracings:
        heading = _heading(tracing, clock)
        if not tracing.signals_uv:
            _begin(sheet, [*heading, ("", 0.0, _NO_ECG)], 0.0)
            sheet.y += _SPACE
            continue
        room = BOTTOM - TOP - _LEGEND_HEIGHT - _LINE_HEIGHT * len(heading)
        papers = [EcgPaper(tracing, number, room) for number in range(tracing.example.n_strips)]
        papers = [paper for paper in papers if not paper.is_blank]
        whole = sum(paper.height for paper in papers)
        _begin(sheet, heading, whole if whole <= room else papers[0].height)
        for paper in papers:
            if sheet.y + paper.height > sheet.bottom + 1e-6:
                _begin(sheet, [(f"{heading[0][0]}, continued", 0.0, "")], paper.height)
            paper.draw(sheet, sheet.y, clock)
            sheet.y += paper.height
        sheet.y += _SPACE


def _begin(sheet: Sheet, heading: Sequence[_Line], height: float) -> None:
    """Write a heading, on a page that has `height` left below it for strips, and their legend."""
    needs_legend = bool(height) and sheet.bottom == BOTTOM
    if sheet.make_room(_LINE_HEIGHT * len(heading) + height + _LEGEND_HEIGHT * needs_legend):
        needs_legend = bool(height)
    if needs_legend:
        sheet.bottom -= _LEGEND_HEIGHT
        for number, line in enumerate(wrapped(_LEGEND, WIDTH, 6.5, 2)):
            sheet.text(LEFT, BOTTOM - 2.5 + 3 * number, line, 6.5, SOFT)
    for title, indent, text in heading:
        sheet.text(LEFT, sheet.y + 3, title, 9, font=BOLD)
        sheet.text(LEFT + indent, sheet.y + 3, text, 8.5)
        sheet.y += _LINE_HEIGHT


def _heading(tracing: Tracing, clock: Clock) -> list[_Line]:
    example, heading = tracing.example, []
    for title, details in example.findings:
        indent = width_mm(title, 9, BOLD) + 3
        if not tracing.signals_uv and not example.marked_s:
            details = f"{details} (at {clock.at(example.start.clock_s)})"
        first, *rest = wrapped(plain(details), WIDTH, 8.5, _MOST_LINES, indent) or [""]
        heading += [(title, indent, first), *(("", 0.0, line) for line in rest)]
    if example.window and (levels_uv := example.window.result.st_uv):
        levels = ", ".join(f"{lead} {uv / 1000:+z.2f}" for lead, uv in levels_uv.items())
        text = plain(f"ST level, mV: {levels}").replace(" -", " \N{MINUS SIGN}")
        heading += [("", 0.0, line) for line in wrapped(text, WIDTH, 8.5, 2)]
    return heading
