"""The small trends on the first page: rate, ST change, ectopy, and lanes for the episodes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from streamer.protocol.events import DAY_S
from streamer.reports.pages.fonts import BOLD
from streamer.reports.pages.sheet import BLUE, GRAVE, INK, RULE, SOFT, Sheet
from streamer.reports.summary import Summary
from streamer.reports.words import Clock, lasting

_AXIS_WIDTH, _TITLE_HEIGHT, _TIMES_HEIGHT, _LANE_HEIGHT = 14.0, 5.5, 5.0, 3.6
_MOST_TICKS = 6
_TICKS_S = (2, 5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 14400, 21600, 43200)
_PALE_BLUE, _GREY, _THINNEST = "#a9cdea", "#8d96a1", 0.3
_LANES = {
    "VT, VF": ("ventricular_tachycardia", "ventricular_fibrillation"),
    "Pause": ("pause", "no_beats"),
    "Rate": ("extreme_rate",),
    "ST": ("st_episode", "st_elevation"),
}

Series = Sequence[float | None]


@dataclass(frozen=True)
class _TimeAxis:
    clock: Clock
    step_s: float
    left: float
    width: float

    def x(self, clock_s: float) -> float:
        share = (clock_s - self.clock.from_s) / max(self.clock.to_s - self.clock.from_s, 1e-3)
        return self.left + self.width * min(max(share, 0.0), 1.0)

    def step(self, number: int) -> tuple[float, float]:
        """Return the left and the right edge of one of the trend's steps."""
        start_s = self.clock.from_s + number * self.step_s
        return self.x(start_s), self.x(start_s + self.step_s)

    def ticks(self) -> Iterator[tuple[float, str]]:
        clock = self.clock
        least_s = (clock.to_s - clock.from_s) / _MOST_TICKS
        days_s = DAY_S * math.ceil(least_s / DAY_S)
        tick_s = next((each for each in _TICKS_S if each >= least_s), days_s)
        first = math.ceil((clock.from_s + clock.shift_s) / tick_s)
        for number in range(first, math.floor((clock.to_s + clock.shift_s) / tick_s) + 1):
            at_s = number * tick_s - clock.shift_s
            text = clock.time_of_day(at_s)
            if clock.is_dated and tick_s >= 60:
                text = clock.day(at_s) if number * tick_s % DAY_S == 0 else text[:-3]
            yield self.x(at_s), text


def draw_trends(
    sheet: Sheet, summary: Summary, clock: Clock, box: tuple[float, float, float, float]
) -> None:
    """Fill a box, given as left, top, width and height. Nothing is drawn where nothing is known."""
    (left, top, width, height), trend = box, summary["trend"]
    axis = _TimeAxis(clock, trend["step_s"], left + _AXIS_WIDTH, width - _AXIS_WIDTH - 3)
    lanes_height = _TITLE_HEIGHT + (len(_LANES) + 3) * _LANE_HEIGHT + _TIMES_HEIGHT
    each = (height - lanes_height) / 3
    step = lasting(trend["step_s"])

    title = f"Heart rate, bpm: mean and range in each {step}"
    y = _draw_frame(sheet, axis, title, top, each, [50, 100, *trend["min_bpm"], *trend["max_bpm"]])
    _draw_ranges(sheet, axis, y, trend["min_bpm"], trend["max_bpm"], _PALE_BLUE)
    _draw_line(sheet, axis, y, trend["mean_bpm"])

    low, high = (
        [uv if uv is None else uv / 1000 for uv in trend[f"{end}_st_change_uv"]]
        for end in ("min", "max")
    )
    is_known = any(mv is not None for mv in low)
    title = f"ST change from baseline{', mV: range of all leads' if is_known else ': unknown'}"
    y = _draw_frame(sheet, axis, title, top + each, each, [-0.1, 0.1, *low, *high])
    _draw_ranges(sheet, axis, y, low, high, BLUE)

    ventricular = trend["ventricular_beats"]
    both = [v + s for v, s in zip(ventricular, trend["supraventricular_beats"], strict=True)]
    title = f"Ectopic beats in each {step}: V dark, S pale"
    y = _draw_frame(sheet, axis, title, top + 2 * each, each, [0, 4, *both])
    for counts, colour in ((both, _PALE_BLUE), (ventricular, INK)):
        _draw_ranges(sheet, axis, y, [0] * len(counts), [n or None for n in counts], colour)

    _draw_lanes(sheet, axis, summary, top + 3 * each)


def _draw_frame(
    sheet: Sheet, axis: _TimeAxis, title: str, top: float, height: float, values: Series
) -> Callable[[float], float]:
    """Draw a chart's title, rules and labels. Return the function from a value to its height."""
    known = [value for value in values if value is not None]
    low, high = min(known), max(known)
    power = 10 ** math.floor(math.log10((high - low) / 4))
    step = power * next(each for each in (1, 2, 5, 10) if (high - low) / (each * power) <= 5)
    first, last = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
    upper, lower = top + _TITLE_HEIGHT, top + height - _TIMES_HEIGHT

    def y(value: float) -> float:
        return lower - (lower - upper) * (value / step - first) / (last - first)

    sheet.text(axis.left, top + 3.3, title, 7, font=BOLD)
    for value in (number * step for number in range(first, last + 1)):
        rule = [(axis.left, y(value)), (axis.left + axis.width, y(value))]
        sheet.lines([rule], RULE if value else _GREY, 0.15)
        label = f"{value:g}".replace("-", "\N{MINUS SIGN}")
        sheet.text(axis.left - 1.2, y(value) + 0.8, label, 6.5, SOFT, align="right")
    _draw_times(sheet, axis, upper, lower)
    return y


def _draw_times(sheet: Sheet, axis: _TimeAxis, top: float, bottom: float) -> None:
    for x, text in axis.ticks():
        sheet.lines([[(x, top), (x, bottom + 0.8)]], RULE, 0.15)
        sheet.text(x, bottom + 3.2, text, 6.5, SOFT, align="centre")


def _draw_ranges(
    sheet: Sheet,
    axis: _TimeAxis,
    y: Callable[[float], float],
    low: Series,
    high: Series,
    colour: str,
) -> None:
    for number, (lowest, highest) in enumerate(zip(low, high, strict=True)):
        if lowest is not None and highest is not None:
            left, right = axis.step(number)
            height = max(y(lowest) - y(highest), _THINNEST)
            sheet.box(left, (y(lowest) + y(highest) - height) / 2, right - left, height, colour)


def _draw_line(sheet: Sheet, axis: _TimeAxis, y: Callable[[float], float], values: Series) -> None:
    lines = []
    for is_known, run in groupby(enumerate(values), key=lambda pair: pair[1] is not None):
        if is_known:
            steps = [(*axis.step(number), y(value or 0.0)) for number, value in run]
            middles = [((left + right) / 2, height) for left, right, height in steps]
            lines.append([(steps[0][0], steps[0][2]), *middles, (steps[-1][1], steps[-1][2])])
    sheet.lines(lines, BLUE, 0.25)


def _draw_lanes(sheet: Sheet, axis: _TimeAxis, summary: Summary, top: float) -> None:
    """A lane's bar is as high as the share of its step that it stands for."""
    trend, clock = summary["trend"], axis.clock
    lengths_s = [
        max(1e-3, min(axis.step_s, summary["duration_s"] - number * axis.step_s))
        for number in range(len(trend["af_s"]))
    ]

    def shares(seconds: Sequence[float]) -> list[tuple[float, float, float]]:
        pairs = enumerate(zip(seconds, lengths_s, strict=True))
        return [(*axis.step(number), min(1.0, part / whole)) for number, (part, whole) in pairs]

    def episodes(kinds: Sequence[str]) -> Iterator[tuple[float, float, float]]:
        for each in summary["episodes"]:
            if each["kind"] in kinds:
                start_s = max(each["clock_s"], clock.from_s)
                yield axis.x(start_s), axis.x(start_s + each["duration_s"]), 1.0

    symptoms = [(axis.x(each["clock_s"]),) * 2 + (1.0,) for each in summary["symptoms"]]
    lanes = [
        ("Analysed", _GREY, shares(trend["analysed_s"])),
        ("AF", GRAVE, shares(trend["af_s"])),
        *((name, GRAVE, list(episodes(kinds))) for name, kinds in _LANES.items()),
        ("Symptom", INK, symptoms),
    ]
    sheet.text(axis.left, top + 3.3, "Episodes", 7, font=BOLD)
    top += _TITLE_HEIGHT - 1
    _draw_times(sheet, axis, top, top + len(lanes) * _LANE_HEIGHT)
    for number, (name, colour, bars) in enumerate(lanes, 1):
        bottom = top + number * _LANE_HEIGHT
        sheet.text(axis.left - 1.2, bottom - 0.5, name, 6.5, SOFT, align="right")
        sheet.lines([[(axis.left, bottom), (axis.left + axis.width, bottom)]], RULE, 0.15)
        for left, right, share in bars:
            if share:
                height = max(_THINNEST, share * (_LANE_HEIGHT - 1))
                sheet.box(left, bottom - height, max(_THINNEST, right - left), height, colour)
