"""Codes, numbers and times as a report's reader wants them."""

from dataclasses import dataclass

from streamer.protocol.alert_kinds import ALERT_KINDS
from streamer.protocol.events import DAY_S, format_elapsed, format_time

DISCLAIMER = "Research software, not a medical device. It gives no diagnosis."
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")

_CODES = {
    "gap": "data lost on the way",
    "lead_off": "electrodes off",
    "missing": "missing samples",
    "flat": "flat trace",
    "saturated": "signal off the scale",
    "amplitude": "signal too small or too large",
    "too_few_beats": "too few clear beats",
    "reversed_arms": "arm electrodes seem swapped",
    "no_beats": "no heartbeat",
    "paced": "paced rhythm",
    "no_model": "no model fits these leads",
    "rate_too_high": "rate too high for the model",
    "borderline_in_noise": "score in doubt through noise",
    "model_failed": "the model failed",
    "highpass_may_distort_st": "the device's filter may distort the ST segment",
    "abnormal_baseline": "the baseline's own ST level is abnormal",
    "sinus": "sinus rhythm",
    "other": "other rhythm",
    "ventricular_fibrillation": "ventricular fibrillation or flutter",
}


def code_words(code: str) -> str:
    """Return a rhythm, a warning or a reason for not judging a window, as a phrase."""
    return _CODES.get(code, code.replace("_", " "))


def kind_label(kind: str) -> str:
    """Return the name of a kind of alert, also of one that only stored alerts still have."""
    return ALERT_KINDS[kind].label if kind in ALERT_KINDS else kind.replace("_", " ").capitalize()


def value_words(kind: str, value: float, leads: list[str]) -> str:
    """Return an alert's extreme with its unit."""
    match kind:
        case "st_episode" | "st_elevation":
            level = f"{value / 1000:+.2f} mV".replace("-", "\N{MINUS SIGN}")
            return f"{level} in {', '.join(leads)}" if leads else level
        case "pause" | "no_beats":
            return f"{value:.1f} s"
        case "ischemia_pattern" | "serial_change":
            return f"score {value:.2f}"
        case "low_battery":
            return f"{value:.0f}%"
    return f"{value:.0f} bpm"


def lasting(seconds: float) -> str:
    """Return a duration in its two largest units, such as "3 min 20 s" or "26 h 5 min"."""
    if seconds < 10:
        return f"{round(seconds, 1):g} s"
    minutes, rest_s = divmod(round(seconds), 60)
    if minutes < 60:
        parts = [(minutes, "min"), (rest_s, "s")]
    else:
        parts = list(zip(divmod(round(seconds / 60), 60), ("h", "min"), strict=True))
    return " ".join(f"{count} {unit}" for count, unit in parts if count)


def percent(share: float) -> str:
    """Return a share as a percentage that is 0 or 100 only if the share is."""
    if 0 < share < 0.0005:
        return "under 0.1%"
    return "over 99.9%" if 0.9995 <= share < 1 else f"{share:.1%}".replace(".0%", "%")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


@dataclass(frozen=True)
class Clock:
    """Writes the times of a span: as local time if it is dated, and else as time into it."""

    is_dated: bool
    utc_offset_min: float
    from_s: float
    to_s: float

    @property
    def shift_s(self) -> float:
        """What to add to the stay's clock, so that whole hours and days are round numbers."""
        return 60 * self.utc_offset_min * self.is_dated

    @property
    def name(self) -> str:
        if not self.is_dated:
            return "h:min:s from the start of the recording"
        hours, minutes = divmod(round(abs(self.utc_offset_min)), 60)
        sign = "+" if self.utc_offset_min > 0 else "\N{MINUS SIGN}"
        return f"UTC{sign}{hours:02}:{minutes:02}" if hours or minutes else "UTC"

    def full(self, clock_s: float) -> str:
        local = format_time(1e6 * (clock_s + self.shift_s)) if self.is_dated else None
        return local[:19].replace("T", " ") if local else format_elapsed(max(0.0, clock_s))

    def time_of_day(self, clock_s: float) -> str:
        return self.full(clock_s).rpartition(" ")[2]

    def day(self, clock_s: float) -> str:
        """Return a day such as "5 Jan", or nothing if there are no dates."""
        date = self.full(clock_s).rpartition(" ")[0]
        return date and f"{int(date[8:])} {MONTHS[int(date[5:7]) - 1]}"

    def at(self, clock_s: float) -> str:
        """Return a time, with its day unless it and the whole span lie within one day."""
        days = {(each + self.shift_s) // DAY_S for each in (clock_s, self.from_s, self.to_s - 1e-3)}
        return f"{self.day(clock_s) * (len(days) > 1)} {self.time_of_day(clock_s)}".lstrip()
