"""HL7 annotated ECG (aECG).

A series holds sequence sets. Each set has a time axis and the leads that were recorded together,
so a cart that records three leads at a time writes four sets. Median beats are series of their
own, normally derived from the rhythm's.
"""

import re
from dataclasses import replace
from datetime import datetime, timedelta
from xml.etree.ElementTree import Element

import numpy as np

from streamer.protocol.frames import MAX_LEAD_NAME
from streamer.records import limits
from streamer.records.formats.carts import Strip, contents_of, start_of
from streamer.records.formats.xml import document
from streamer.records.formats.xml.document import attribute_at, number
from streamer.records.lead_codes import lead_of_mdc_name
from streamer.records.reader import Contents
from streamer.records.recording import Hints, RecordError
from streamer.records.units import microvolts_per

MOST_SEQUENCES = 10_000

_SECONDS_PER_UNIT = {"": 1.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0}
_TIMESTAMP = re.compile(
    r"(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)?(?:\.?(\d+))?(?:([+-]\d\d):?(\d\d)?|(Z))?"
)
_SETS = "component/sequenceset"
_SEQUENCES = "component/sequence"


def read(root: Element, hints: Hints) -> Contents:
    every = root.findall("component/series")
    rhythms = [series for series in every if _code(series) != "REPRESENTATIVE_BEAT"]
    if not rhythms:
        held = "only a median beat" if every else "no waveform"
        raise RecordError(f"it holds {held}: export it again with the rhythm strip")
    series = max(rhythms, key=_size)
    notes = [f"reading the largest of its {len(rhythms)} series"] if len(rhythms) > 1 else []
    if len(series.findall(f"{_SETS}/{_SEQUENCES}")) > MOST_SEQUENCES:
        raise RecordError(f"it has more than the limit of {MOST_SEQUENCES:,} sequences")

    axes = [(s, _time_axis(s)) for s in series.findall(_SETS) if s.find(_SEQUENCES) is not None]
    heads = [_timestamp(attribute_at(axis, "value/head", "value")) for _, axis in axes]
    first = min(filter(None, heads), key=_wall_clock, default=None)
    leads: dict[tuple[str, float], list[Strip]] = {}
    for (sequence_set, axis), head in zip(axes, heads, strict=True):
        interval_s = _seconds(axis, "value/increment")
        fs_hz = round(1 / interval_s, 6) if interval_s > 0 else hints.fs_hz or 0.0
        if head and first:
            onset_s = (_wall_clock(head) - _wall_clock(first)).total_seconds()
        else:
            onset_s = _relative_onset_s(axis) if len(axes) > 1 else 0.0
        strips = [_strip(s, fs_hz, onset_s) for s in sequence_set.findall(_SEQUENCES)]
        for strip in filter(None, strips):
            _add(leads.setdefault((strip.lead, fs_hz), []), strip)
            limits.check_channels(len(leads))
    start = first or _effective_time(series) or _effective_time(root)
    return contents_of(
        list(leads.values()),
        start=start if start and start_of(start.timetuple()[:6]) else None,
        highpass_hz=_highpass_hz(series),
        notes=notes,
    )


def _code(element: Element) -> str:
    return attribute_at(element, "code", "code").upper()


def _size(series: Element) -> int:
    return sum(len(d.text or "") for d in series.findall(f"{_SETS}/{_SEQUENCES}/value/digits"))


def _time_axis(sequence_set: Element) -> Element:
    for sequence in sequence_set.findall(_SEQUENCES):
        if sequence.find("value/increment") is not None:
            return sequence
        if _code(sequence).startswith("TIME_") and sequence.find("value/digits") is not None:
            raise RecordError("it lists a time for each sample; only a fixed interval can be read")
    return Element("sequence")


def _seconds(axis: Element, path: str) -> float:
    scale = _SECONDS_PER_UNIT.get(attribute_at(axis, path, "unit").lower())
    if scale is None:
        raise RecordError("the unit of its time axis is none of s, ms, us and min")
    return number(attribute_at(axis, path, "value"), "time axis") * scale


def _relative_onset_s(axis: Element) -> float:
    is_stamp = _TIMESTAMP.fullmatch(attribute_at(axis, "value/head", "value"))
    if is_stamp:
        raise RecordError("the times of its sequence sets are not dates, so their order is unknown")
    return _seconds(axis, "value/head")


def _strip(sequence: Element, fs_hz: float, onset_s: float) -> Strip | None:
    """Return the samples of a lead, or None for a time axis or a signal of another kind."""
    code, value = attribute_at(sequence, "code", "code"), sequence.find("value")
    if value is None or (digits := value.find("digits")) is None:
        return None
    unit = attribute_at(value, "scale", "unit") or attribute_at(value, "origin", "unit")
    uv_per_unit = microvolts_per(unit)
    if not uv_per_unit and "LEAD" not in code.upper():
        return None
    if digits.get("representation", "TXT") != "TXT" or len(digits):
        raise RecordError("its samples are in binary or in another file, and not listed as digits")
    uv_per_count = (uv_per_unit or 0.0) * number(attribute_at(value, "scale", "value"), "scale")
    counts = document.listed_samples(digits.text or "")
    if uv_per_count:
        origin = number(attribute_at(value, "origin", "value"), "origin")
        origin_unit = microvolts_per(attribute_at(value, "origin", "unit") or unit) or 0.0
        counts += origin * origin_unit / uv_per_count
    return Strip(
        lead=lead_of_mdc_name(code) or code.removeprefix("MDC_ECG_LEAD_")[:MAX_LEAD_NAME],
        counts=counts,
        fs_hz=fs_hz,
        uv_per_count=uv_per_count,
        onset_s=onset_s,
    )


def _add(strips: list[Strip], strip: Strip) -> None:
    """Add a further strip of a lead, at the gain of its first."""
    if strips and strip.uv_per_count != (uv_per_count := strips[0].uv_per_count):
        if not (uv_per_count and strip.uv_per_count):
            raise RecordError("a lead has a scale in only some of its sequences")
        counts = strip.counts * (strip.uv_per_count / uv_per_count)
        strip = replace(strip, counts=counts, uv_per_count=uv_per_count)
    if strips and strip.onset_s == strips[-1].onset_s:
        shared = min(len(strip.counts), len(strips[-1].counts))
        if not np.allclose(strip.counts[:shared], strips[-1].counts[:shared], atol=1):
            raise RecordError("it holds two different signals for one lead at the same time")
    strips.append(strip)


def _timestamp(text: str) -> datetime | None:
    """Parse HL7's `YYYYMMDDHHMMSS.fff+ZZzz`, in which seconds and zone may be left out."""
    match = _TIMESTAMP.fullmatch(text)
    if not match:
        return None
    *date, hour, minute, second, fraction, zone_hours, zone_minutes, utc = match.groups("")
    zone = utc or (zone_hours and f"{zone_hours}:{zone_minutes or '00'}")
    try:
        time = datetime.fromisoformat(f"{'-'.join(date)}T{hour}:{minute}:{second or '00'}{zone}")
        return time + timedelta(seconds=float(f"0.{fraction}"))
    except (ValueError, OverflowError):
        return None


def _wall_clock(time: datetime) -> datetime:
    return time.replace(tzinfo=None)


def _effective_time(element: Element) -> datetime | None:
    paths = ("effectivetime/low", "effectivetime/center", "effectivetime")
    return next(filter(None, (_timestamp(attribute_at(element, p, "value")) for p in paths)), None)


def _highpass_hz(series: Element) -> float | None:
    for variable in series.findall("controlvariable/controlvariable"):
        if _code(variable) == "MDC_ECG_CTL_VBL_ATTR_FILTER_HIGH_PASS":
            for part in [variable, *variable.findall("component/controlvariable")]:
                if attribute_at(part, "value", "unit").lower() == "hz":
                    return document.optional_number(attribute_at(part, "value", "value"))
    return None
