"""The pages of a PDF, each with its header, footer and number, and the marks that go on them."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Literal

from reportlab.lib.units import mm
from reportlab.pdfbase.pdfmetrics import stringWidth
from reportlab.pdfgen.canvas import Canvas

from streamer.reports.pages.fonts import BOLD, REGULAR, runs, shortened, width_mm
from streamer.reports.pages.scripts import as_drawn, plain
from streamer.reports.words import DISCLAIMER

# A4, lying. What is drawn is narrow enough to print on Letter at 100% too.
PAGE_WIDTH, PAGE_HEIGHT = 297.0, 210.0
LEFT, WIDTH, TOP, BOTTOM = 18.5, 260.0, 19.0, 196.0
RIGHT = LEFT + WIDTH

INK, SOFT, RULE, GRAVE, BLUE = "#16191d", "#535b66", "#d3d8de", "#b3260c", "#0060a0"
_TINT = "#e3e7ec"

Point = tuple[float, float]


class Sheet:
    """Draws on one page after another. The present page is used down to `y`, and may be used down
    to `bottom`."""

    def __init__(self) -> None:
        self._file = io.BytesIO()
        self._canvas = Canvas(self._file, (PAGE_WIDTH * mm, PAGE_HEIGHT * mm), pageCompression=1)
        self._canvas.setTitle("ECG report")
        self._canvas.setAuthor("")
        self._canvas.setSubject(DISCLAIMER)
        self._canvas.setViewerPreference("PrintScaling", "None")
        self._pages = 0
        self._header = self._source = self._times = ""
        self.y, self.bottom = TOP, BOTTOM

    def begin_part(self, header: str, source: str, times: str) -> None:
        """Start a page. It and those that follow name whom they are about, and their clock."""
        self._header, self._source, self._times = plain(header), plain(source), times
        self.new_page()
        self._canvas.bookmarkPage(key := f"part{self._pages}")
        self._canvas.addOutlineEntry(self._source or self._header, key)

    def new_page(self) -> None:
        if self._pages:
            self._canvas.showPage()
        self._pages += 1
        self.y, self.bottom = TOP, BOTTOM
        source = shortened(self._source, WIDTH / 2, 8)
        header = shortened(self._header, WIDTH - width_mm(source, 8) - 6, 10, BOLD)
        self.text(LEFT, 13, header, 10, font=BOLD)
        self.text(RIGHT, 13, source, 8, align="right")
        self.lines([[(LEFT, 15), (RIGHT, 15)]], INK, 0.25)
        self.text(LEFT, 201, f"{DISCLAIMER} {self._times}", 7, SOFT)
        self._canvas.doForm(f"number{self._pages}")  # drawn by `finish`, which knows the total

    def make_room(self, height: float) -> bool:
        """Start a new page unless this much is left of the present one. Tell whether it did."""
        is_full = self.y + height > self.bottom + 1e-6 and self.y > TOP
        if is_full:
            self.new_page()
        return is_full

    def finish(self) -> bytes:
        self._canvas.showPage()
        for page in range(1, self._pages + 1):
            self._canvas.beginForm(f"number{page}")
            self.text(RIGHT, 201, f"page {page} of {self._pages}", 8, align="right")
            self._canvas.endForm()
        self._canvas.save()
        return self._file.getvalue()

    def text(
        self,
        x: float,
        y: float,
        text: str,
        size_pt: float,
        colour: str = INK,
        *,
        font: str = REGULAR,
        align: Literal["left", "centre", "right"] = "left",
    ) -> None:
        """Write one line, with its baseline at `y`. Nothing in it is taken as markup."""
        if not (text := plain(text)):
            return
        canvas, parts = self._canvas, runs(text, font)
        x -= width_mm(text, size_pt, font) * {"left": 0, "centre": 0.5, "right": 1}[align]
        left = x
        for name, run in parts:
            width = stringWidth(run, name, size_pt) / mm
            if (
                name != font
            ):  # a viewer that lacks this font draws nothing, which must not be missed
                self.box(left, y - 0.32 * size_pt, width, 0.38 * size_pt, _TINT)
            left += width
        line = canvas.beginText(x * mm, (PAGE_HEIGHT - y) * mm)
        line.setFillColor(colour)
        for name, run in parts:
            line.setFont(name, size_pt)
            line.textOut(run)
        # Where a character has no glyph, searching and copying still get the real one.
        is_substituted = as_drawn(text) != "".join(run for _, run in parts)
        if is_substituted:
            canvas.addLiteral(f"/Span <</ActualText <FEFF{text.encode('utf-16-be').hex()}>>> BDC")
        canvas.drawText(line)
        if is_substituted:
            canvas.addLiteral("EMC")

    def lines(self, lines: Iterable[Iterable[Point]], colour: str, width: float) -> None:
        """Draw lines through their points, as one path."""
        path = "\n".join(
            f"{x * mm:.2f} {(PAGE_HEIGHT - y) * mm:.2f} {'l' if number else 'm'}"
            for line in lines
            for number, (x, y) in enumerate(line)
        )
        if path:
            self._canvas.setStrokeColor(colour)
            self._canvas.setLineWidth(width * mm)
            self._canvas.setLineJoin(1)
            self._canvas.addLiteral(f"{path} S")

    def box(self, x: float, y: float, width: float, height: float, colour: str) -> None:
        self._canvas.setFillColor(colour)
        self._canvas.rect(*_in_points(x, y, width, height), stroke=0, fill=1)

    @contextmanager
    def clipped(self, x: float, y: float, width: float, height: float) -> Iterator[None]:
        """Hide what is drawn outside a box."""
        self._canvas.saveState()
        edge = self._canvas.beginPath()
        edge.rect(*_in_points(x, y, width, height))
        self._canvas.clipPath(edge, stroke=0)
        yield
        self._canvas.restoreState()


def _in_points(x: float, y: float, width: float, height: float) -> tuple[float, ...]:
    return x * mm, (PAGE_HEIGHT - y - height) * mm, width * mm, height * mm
