"""GE MUSE XML: a median beat and a rhythm strip, each lead in Base64."""

from datetime import datetime
from xml.etree.ElementTree import Element

import numpy as np

from streamer.protocol.frames import MAX_LEAD_NAME
from streamer.records import limits
from streamer.records.formats.carts import Strip, contents_of, start_of
from streamer.records.formats.xml import document
from streamer.records.formats.xml.document import number, text_at
from streamer.records.reader import Contents
from streamer.records.recording import Hints, RecordError
from streamer.records.units import microvolts_per

_SAMPLE_TYPES = {"2": "<i2", "4": "<i4"}
_LARGEST_EXPONENT = 6


def read(root: Element, hints: Hints) -> Contents:
    strips = [w for w in root.findall("waveform") if text_at(w, "waveformtype").lower() != "median"]
    if not strips:
        has_median = root.find("waveform") is not None
        held = "only a median beat" if has_median else "no waveform"
        raise RecordError(f"it holds {held}: export it again with the rhythm strip")
    rhythm = max(strips, key=lambda waveform: sum(map(len, waveform.itertext())))
    notes = [f"reading the largest of its {len(strips)} rhythm strips"] if len(strips) > 1 else []

    exponent = number(text_at(rhythm, "sampleexponent"), "SampleExponent")
    if abs(exponent) > _LARGEST_EXPONENT:
        raise RecordError(f"its SampleExponent of {exponent:g} gives no possible sampling rate")
    fs_hz = number(text_at(rhythm, "samplebase"), "SampleBase") * 10**exponent or hints.fs_hz or 0
    elements = rhythm.findall("leaddata")
    limits.check_channels(len(elements))
    leads = [_strip(element, fs_hz) for element in elements]
    if off := [
        strip.lead
        for strip, element in zip(leads, elements, strict=True)
        if text_at(element, "leadoff").upper() == "TRUE"
    ]:
        notes.append(f"the cart found an electrode off in {', '.join(off)}")
    return contents_of(
        [[strip] for strip in leads],
        start=_start(root),
        highpass_hz=_highpass_hz(text_at(rhythm, "highpassfilter")),
        notes=notes,
    )


def _strip(lead: Element, fs_hz: float) -> Strip:
    dtype = _SAMPLE_TYPES.get(text_at(lead, "leadsamplesize") or "2")
    if dtype is None:
        raise RecordError("its LeadSampleSize is neither 2 nor 4 bytes")
    counts = document.binary_samples(document.base64_bytes(text_at(lead, "waveformdata")), dtype)
    declared = number(text_at(lead, "leadsamplecounttotal"), "LeadSampleCountTotal", len(counts))
    if len(counts) < declared:
        raise RecordError(f"a lead holds {len(counts)} of the {declared:g} samples it declares")
    counts[counts == np.iinfo(dtype).min] = np.nan
    uv_per_unit = microvolts_per(text_at(lead, "leadamplitudeunits") or "uV")
    per_count = number(text_at(lead, "leadamplitudeunitsperbit"), "LeadAmplitudeUnitsPerBit")
    onset_s = number(text_at(lead, "leadtimeoffset"), "LeadTimeOffset") / 1000
    if fs_hz and not onset_s:
        onset_s = number(text_at(lead, "leadoffsetfirstsample"), "LeadOffsetFirstSample") / fs_hz
    return Strip(
        lead=text_at(lead, "leadid")[:MAX_LEAD_NAME],
        counts=counts,
        fs_hz=fs_hz,
        uv_per_count=uv_per_unit and uv_per_unit * per_count,
        onset_s=onset_s,
    )


def _highpass_hz(text: str) -> float | None:
    """MUSE counts in hundredths of a hertz. A fraction comes from a converter that means hertz."""
    value = document.optional_number(text)
    return value / 100 if value and value.is_integer() else value


def _start(root: Element) -> datetime | None:
    date = document.whole_numbers(text_at(root, "testdemographics/acquisitiondate"))
    time = document.whole_numbers(text_at(root, "testdemographics/acquisitiontime"))
    if len(date) == 3 and date[0] < date[2]:  # MUSE's own order: month, day, year
        date = [date[2], *date[:2]]
    return start_of(date + time)
