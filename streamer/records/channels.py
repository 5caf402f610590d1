"""Telling ECG leads from the other channels in a file, and naming them."""

import re
from collections.abc import Sequence

from streamer.protocol.frames import MAX_LEAD_NAME, MAX_LEADS
from streamer.protocol.leads import LIMB_LEADS, STANDARD_LEADS, lead_key
from streamer.records.lead_names import ECG_WORD, iec_chest_lead, lead_name
from streamer.records.recording import RecordError

__all__ = ["is_ecg_name", "is_other_signal", "lead_name", "names_ecg", "pick_ecg", "turn_upright"]

_ECG = re.compile(
    r"(?i)(ecg|ekg|lead)[ _-]?(ecg|\d{0,2})|ml ?(i{1,3}|\d)|mcl\d?|m?v\d?r?|d\d|c[mcs]\d"
    r"|[ae]-[si]|v\d-v\d"
)
_NOT_ECG = re.compile(
    r"(?i)(?<![a-z])(eeg|eog|emg|resp\w*|pleth|ppg|spo2|sao2|abp|art|bp|cvp|pap|temp\w*|flow"
    r"|acc\w*|gyr\w*|hr|bpm|rr|ibi|pulse|heart.?rate|marker|events?|annotations?|labels?|notes?"
    r"|comments?|status|quality|eda|gsr|id|hrv|rri|bvp|pcg|icp|co2|etco2|pressure|impedance|snore"
    r"|airflow|magn?|magnetometer|batt|battery|rssi|counter|index|n?seq|sequence|packet|timestamps?"
    r"|trigger|stim|leads?.?off|digital.?(channel|in|input|out|output|pin)|lo[+-]|r.?peaks?"
    r"|(?<=ecg_)(rate|phase|time|[pqrst]_(peaks|onsets|offsets))"
    r"|herzfrequenz|puls|atmung|fr[ée]quence.cardiaque|fre[cq]u[eê]n[cz]i?a.card[ií]aca|hartslag"
    r"|чсс|пульс)(?![a-z])|心率|心拍数|심박수|呼吸"
)
_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z])")
# Sites of the 10-20 system, alone or against a reference. C1 to C6 may be chest leads.
_EEG_SITE = re.compile(
    r"(?i)(fp[12z]|[fcpo]z|(af|fc|cp|po|ft|tp)[1-9z]|f[3478]|p[3478]|t[3-8]|o[12])\.*([-:].*)?"
    r"|c[1-6][-:]([amcfpot]\d|cz).*"
)
# These are sites only beside the ones above.
_MAYBE_EEG_SITE = re.compile(r"(?i)([cfpt]([1-9]|10)|[in]z)\.*")
_UNCALIBRATED = re.compile(r"(?i)[ _](uncal|raw)$")
_LEAD_BY_NUMBER = {"D1": "I", "D2": "II", "D3": "III"}


def is_ecg_name(name: str) -> bool:
    """Tell whether the whole of `name` is a known name of a lead."""
    return name.removeprefix("-") in STANDARD_LEADS or _ECG.fullmatch(name) is not None


def is_other_signal(label: str) -> bool:
    """Tell whether a label names something that is no ECG, such as a heart rate or a counter."""
    label = label.strip()[:MAX_LEAD_NAME]
    spaced = _WORD_START.sub(" ", label)
    return bool(_NOT_ECG.search(label) or _NOT_ECG.search(spaced) or _EEG_SITE.fullmatch(label))


def names_ecg(label: str) -> bool:
    """Tell whether a label by itself says that its channel is an ECG."""
    return not is_other_signal(label) and _says_ecg(lead_name(label))


def turn_upright(names: Sequence[str]) -> tuple[tuple[str, ...], list[float]]:
    """Return the names with `-aVR` as `aVR` and so on, and the sign to multiply each lead by."""
    flips = [n[:1] == "-" and n[1:] in STANDARD_LEADS and n[1:] not in names for n in names]
    upright = tuple(name[1:] if flip else name for name, flip in zip(names, flips, strict=True))
    return upright, [-1.0 if flip else 1.0 for flip in flips]


def _says_ecg(name: str) -> bool:
    return is_ecg_name(name) or ECG_WORD.search(name) is not None


def _possible_leads(labels: Sequence[str]) -> dict[int, str]:
    """Name each channel that may be an ECG. Some labels only have a meaning beside the others."""
    names = {i: lead_name(label) for i, label in enumerate(labels) if not is_other_signal(label)}
    present = set(names.values())
    if "aVR" in present and present.isdisjoint(_LEAD_BY_NUMBER.values()):
        # Without the augmented leads, D3 is a Holter lead, as in the European ST-T Database.
        names = {i: _LEAD_BY_NUMBER.get(name, name) for i, name in names.items()}
    chest = {i: lead for i, name in names.items() if (lead := iec_chest_lead(name))}
    if any(_EEG_SITE.fullmatch(label.strip()) for label in labels):
        names = {i: name for i, name in names.items() if i not in chest}
        names = {i: n for i, n in names.items() if not _MAYBE_EEG_SITE.fullmatch(labels[i].strip())}
    elif present & set(LIMB_LEADS) and set(chest.values()) - {"V3", "V4"}:  # a sleep EEG's pair
        names |= chest
    # Shimmer can export each lead twice: calibrated, and as counts.
    calibrated = {label.upper().removesuffix("_CAL") for label in labels if "_CAL" in label.upper()}
    return {
        i: name
        for i, name in names.items()
        if not _UNCALIBRATED.search(labels[i])
        or _UNCALIBRATED.sub("", labels[i]).upper() not in calibrated
    }


def pick_ecg(labels: Sequence[str], keep_unknown: bool = False) -> dict[int, str]:
    """Return a distinct lead name for the position of each channel that holds an ECG.

    A channel with an unfamiliar label counts only if no label names an ECG, or if `keep_unknown`
    is set. Set it for formats that seldom hold other signals.
    """
    possible = _possible_leads(labels)
    named = {i: name for i, name in possible.items() if _says_ecg(name)}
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
