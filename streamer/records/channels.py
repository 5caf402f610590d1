"""Telling ECG leads from the other channels in a file, and naming them."""

import re
from collections.abc import Sequence

from streamer.protocol.frames import MAX_LEAD_NAME, MAX_LEADS
from streamer.protocol.leads import STANDARD_LEADS, canonical_lead, lead_key
from streamer.records.recording import RecordError

_DECORATION = re.compile(r"(?i)\(.*?\)|(?<![a-z])(ecg|ekg|lead|ableitung|d[ée]rivation)")
_ECG = re.compile(
    r"(?i)(ecg|ekg|lead)[ _-]?(ecg|\d{0,2})|ml ?(i{1,3}|\d)|mcl\d?|m?v\d?r?|d\d|c[mcs]\d"
    r"|[ae]-[si]|v\d-v\d"
)
_NOT_ECG = re.compile(
    r"(?i)(?<![a-z])(eeg|eog|emg|resp\w*|pleth|ppg|spo2|sao2|abp|art|bp|cvp|pap|temp\w*|flow"
    r"|acc\w*|gyr\w*|hr|bpm|rr|ibi|pulse|heart.?rate|marker|events?|annotations?|labels?|notes?"
    r"|comments?|status|quality|eda|gsr|id)(?![a-z])"
)


def lead_name(label: str) -> str:
    """Return the standard name for a label such as `ECG II` or `Lead V1`, else the label."""
    bare = canonical_lead(_DECORATION.sub("", label).strip(" _-:"))
    return bare if bare in STANDARD_LEADS else label.strip()[:MAX_LEAD_NAME]


def is_ecg_name(name: str) -> bool:
    """Tell whether the whole of `name` is a known name of a lead."""
    return name in STANDARD_LEADS or _ECG.fullmatch(name) is not None


def pick_ecg(labels: Sequence[str], keep_unknown: bool = False) -> dict[int, str]:
    """Return a distinct lead name for the position of each channel that holds an ECG.

    A channel with an unfamiliar label counts only if no label names an ECG, or if `keep_unknown`
    is set. Set it for formats that seldom hold other signals.
    """
    possible = {i: lead_name(label) for i, label in enumerate(labels) if not _NOT_ECG.search(label)}
    named = {i: n for i, n in possible.items() if is_ecg_name(n) or re.search("(?i)e[ck]g", n)}
    # Beside one channel called ECG, plain x, y and z are an accelerometer.
    if not keep_unknown and any(name not in STANDARD_LEADS for name in named.values()):
        named = {i: n for i, n in named.items() if labels[i].casefold() not in ("x", "y", "z")}
    chosen = possible if keep_unknown or not named else named
    if not chosen:
        raise RecordError("none of its channels is an ECG")
    if len(chosen) > MAX_LEADS:
        chosen = named
    if not 1 <= len(chosen) <= MAX_LEADS:
        raise RecordError(f"it has {len(possible)} channels that may be ECG; the limit is 16")
    leads: dict[int, str] = {}
    for position, name in chosen.items():
        unique, copy = name or "ECG", 1
        while lead_key(unique) in map(lead_key, leads.values()):
            copy += 1
            unique = f"{name[: MAX_LEAD_NAME - 4] or 'ECG'} #{copy}"
        leads[position] = unique
    return leads
