"""Philips Sierra XML, 1.03 and 1.04: all leads in one element, one after the other.

Version 1.04 describes the waveform in that element's attributes, and 1.03 in a section apart.
"""

import re
from xml.etree.ElementTree import Element

import numpy as np

from streamer.protocol.frames import MAX_LEAD_NAME
from streamer.protocol.leads import TWELVE_LEADS
from streamer.records import limits
from streamer.records.formats.carts import Strip, contents_of, start_of
from streamer.records.formats.xml import document, xli
from streamer.records.formats.xml.document import attribute_at, number, text_at
from streamer.records.reader import Contents
from streamer.records.recording import Hints, RecordError, Samples

_TWELVE_LEADS = list(TWELVE_LEADS)
_TWELVE_LEAD_ACQUISITIONS = {"STD-12", "10-WIRE"}
_N_LIMB_LEADS = 6
_RESIDUAL_SHARE = 0.1
"""Stored limb leads this small beside what I and II imply are rounding errors, not leads."""


def read(root: Element, hints: Hints) -> Contents:
    waveform = root.find(".//parsedwaveforms")
    if waveform is None or not (waveform.text or "").strip():
        raise RecordError("it holds no rhythm strip: export it again with the waveforms")

    def setting(attribute: str, *elements: str) -> str:
        others = (text_at(root, f"dataacquisition/signalcharacteristics/{e}") for e in elements)
        return waveform.get(attribute, "").strip() or next(filter(None, others), "")

    fs_hz = number(setting("samplespersecond", "samplingrate"), "sampling rate") or hints.fs_hz
    if not fs_hz:
        raise RecordError("it gives no sampling rate: give it with --fs")
    if (setting("bitspersample") or setting("nbitspersample") or "16") != "16":
        raise RecordError("its samples are not of 16 bits, the only size that can be read")
    labels = _labels(
        setting("leadlabels"),
        setting("numberofleads", "numberchannelsvalid", "numberchannelsallocated"),
        setting("acquisitiontype", "acquisitiontype", "leadset"),
    )
    duration_s = number(setting("durationperchannel"), "duration") / 1000
    limits.check_duration(duration_s)
    n_samples = round(max(0.0, min(duration_s * fs_hz, limits.MOST_WHOLE_VALUES)))

    is_compressed = _is_compressed(waveform)
    if is_compressed:
        leads = xli.decode(document.base64_bytes(waveform.text or ""), len(labels), n_samples)
    else:
        is_signed = setting("signalsigned", "signalsigned").lower() != "false"
        leads = _split(_uncompressed(waveform, is_signed), len(labels), n_samples)
    leads -= number(setting("signaloffset", "signaloffset"), "signal offset")
    has_limb_leads = labels[:_N_LIMB_LEADS] == _TWELVE_LEADS[:_N_LIMB_LEADS]
    if (is_compressed and has_limb_leads) or _holds_residuals(leads):
        _restore_limb_leads(leads)

    uv_per_count = number(setting("resolution", "resolution", "signalresolution"), "resolution")
    clock = " ".join(attribute_at(root, "dataacquisition", name) for name in ("date", "time"))
    highpass = setting("hipass", "hipass", "signalbandwidth").partition("-")[0]
    return contents_of(
        [
            [Strip(lead=label, counts=counts, fs_hz=fs_hz, uv_per_count=uv_per_count)]
            for label, counts in zip(labels, leads, strict=True)
        ],
        start=start_of(document.whole_numbers(clock)[:6]),
        highpass_hz=document.optional_number(highpass),
    )


def _labels(listed: str, count: str, acquisition: str) -> list[str]:
    names = listed.split(maxsplit=limits.MOST_CHANNELS)
    n_leads = int(number(count, "number of leads", len(names)))
    if n_leads < 1:
        raise RecordError("it does not say how many leads it holds")
    limits.check_channels(n_leads)
    if not names and acquisition.upper() in _TWELVE_LEAD_ACQUISITIONS:
        names = _TWELVE_LEADS
    # Carts set to the IEC's names call the chest leads C1 to C6.
    names = [re.sub(r"^C(?=\dR?$)", "V", name[:MAX_LEAD_NAME]) for name in names[:n_leads]]
    return names + [f"ECG{i + 1}" for i in range(len(names), n_leads)]


def _is_compressed(waveform: Element) -> bool:
    flag = waveform.get("compressflag", "").lower()
    # Programs that unpack a file leave the name of the compression in it.
    if flag == "false" or waveform.get("dataencoding", "").lower() == "plain":
        return False
    method = (waveform.get("compression") or waveform.get("compressmethod", "")).lower()
    if method not in ("xli", "", "none", "uncompressed"):
        raise RecordError("its compression is not XLI, the only one that can be read")
    return method == "xli" or flag == "true"


def _uncompressed(waveform: Element, is_signed: bool) -> Samples:
    encoding, text = waveform.get("dataencoding", "").lower(), waveform.text or ""
    if encoding == "plain":
        return document.listed_samples(text)
    if encoding == "base64":
        return document.binary_samples(document.base64_bytes(text), "<i2" if is_signed else "<u2")
    raise RecordError("its dataencoding is neither Plain nor Base64")


def _split(values: Samples, n_leads: int, n_samples: int) -> Samples:
    """Return (leads, samples). Unused channels may follow the leads."""
    n_samples = n_samples or len(values) // n_leads
    if not n_samples or len(values) % n_samples or len(values) < n_leads * n_samples:
        raise RecordError(
            f"it holds {len(values)} values, but declares {n_leads} leads of {n_samples} samples"
        )
    return values.reshape(-1, n_samples)[:n_leads]


def _holds_residuals(leads: Samples) -> bool:
    """Tell whether the third to sixth leads are stored as XLI stores them."""
    if len(leads) < _N_LIMB_LEADS:
        return False
    stored, implied = leads[2:_N_LIMB_LEADS], leads[1] - leads[0]
    return bool(np.abs(stored).mean(axis=1).max() < _RESIDUAL_SHARE * np.abs(implied).mean())


def _restore_limb_leads(leads: Samples) -> None:
    """Restore III, aVR, aVL and aVF from their differences to what I and II imply."""
    i, ii, iii, avr, avl, avf = leads[:_N_LIMB_LEADS]
    iii[:] = ii - i - iii
    avr[:] = -avr - (i + ii) // 2
    avl[:] = (i - iii) // 2 - avl
    avf[:] = (ii + iii) // 2 - avf
