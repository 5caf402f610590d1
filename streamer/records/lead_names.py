"""Finding the standard lead that a label means, however a device or a language spells it."""

import re
import unicodedata

from streamer.protocol.frames import MAX_LEAD_NAME
from streamer.protocol.leads import STANDARD_LEADS, TWELVE_LEADS, canonical_lead
from streamer.records.lead_codes import LEAD_BY_SCP_CODE, lead_of_mdc_name

ECG_WORD = re.compile(
    r"e[ck]g|ele[ck]?tro[ck]ardiogra\w*|[эе]кг|ηκγ|心[电電][图図圖]?|심전도", re.I
)
_LEAD_WORDS = (
    r"lead|ableitung|abl\.|d[ée]riva(?:tion|ci[oó]n|ció|zione|[cç][aã]o|[tț]ia|syon)|afleiding"
    r"|a[vf]ledning|kytkentä|odprowadzenie|[sz]vod|odvod|elvezetés|sadapan|chuyển đạo"
    r"|einthoven|goldberger|wilson"
)
_LEAD_WORDS_IN_OTHER_SCRIPTS = (
    r"отведение|отв\.|відведення|απαγωγή|第|誘導|リード|导联|導聯|導程|유도|리드|제"
)
_DECORATION = re.compile(
    rf"(?i)\(.*?\)|, augmented voltage.*|(?<![a-z])(?:{ECG_WORD.pattern}|{_LEAD_WORDS})"
    rf"|{_LEAD_WORDS_IN_OTHER_SCRIPTS}"
)
_DEVICE_PREFIX = re.compile(r"(?i)^.*[_./:](?=e[ck]g[ _.:-])")
_DEVICE_SUFFIX = re.compile(r"(?i)(?:[ _-](?:\d\d ?bits?|(?:un)?cal|ref)){1,4}$")
_IN_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_NEGATED = re.compile(r"(?i)^-\w|\s-avr")
_LOOKALIKES = str.maketrans("аАІіΙ−–", "aAIiI--")  # noqa: RUF001 (Cyrillic, Greek and dashes)
_ELECTRODE_PAIR = re.compile(
    r"(?i)(?<![a-z])(la|ra|ll|vx|v[1-6]) ?[-_] ?(la|ra|ll|rl|wct)(?![a-z])"
)
_LEAD_BY_PAIR = {("LA", "RA"): "I", ("LL", "RA"): "II", ("LL", "LA"): "III"}
# French, Italian, Spanish and Portuguese devices write a D for "derivation".
_LEAD_BY_SPELLING = {"DI": "I", "DII": "II", "DIII": "III"}
_IEC_CHEST_LEAD = re.compile(r"(?i)c([1-6])")


def lead_name(label: str) -> str:
    """Return the standard name for a label such as `ECG II` or `LL-RA`, else the label.

    A lead that is stored upside down, such as `RA-LA`, gets a minus sign: `-I`.
    """
    label = label.strip()[:MAX_LEAD_NAME]
    if label in LEAD_BY_SCP_CODE.values():
        return canonical_lead(label)
    text = unicodedata.normalize("NFKC", label).translate(_LOOKALIKES)
    return lead_of_mdc_name(text) or _lead_of_pair(text) or _lead_of_words(text) or label


def iec_chest_lead(name: str) -> str | None:
    """Return V1 to V6 for C1 to C6, the chest electrodes of IEC 60601. An EEG has those too."""
    match = _IEC_CHEST_LEAD.fullmatch(name)
    return f"V{match[1]}" if match else None


def _lead_of_pair(text: str) -> str | None:
    match = _ELECTRODE_PAIR.search(text)
    if not match:
        return None
    positive, negative = match[1].upper(), match[2].upper()
    if positive.startswith("V"):
        # Shimmer writes Vx-RL for a chest lead, wherever its electrode was put.
        return positive.removesuffix("X") if negative in ("RL", "WCT") else None
    if reverse := _LEAD_BY_PAIR.get((negative, positive)):
        return f"-{reverse}"
    return _LEAD_BY_PAIR.get((positive, negative))


def _lead_of_words(text: str) -> str | None:
    trimmed = _DEVICE_SUFFIX.sub("", _DEVICE_PREFIX.sub("", text))
    bare = _DECORATION.sub("", trimmed).strip(" _-:.")
    if not bare and (bracketed := _IN_BRACKETS.search(text)):
        inner = canonical_lead(_DECORATION.sub("", bracketed[1]))
        return inner if inner in TWELVE_LEADS else None
    name = _LEAD_BY_SPELLING.get(bare.replace(" ", "").upper()) or canonical_lead(bare)
    if _DECORATION.match(trimmed):
        name = iec_chest_lead(name) or name
    if name not in STANDARD_LEADS:
        return None
    return f"-{name}" if _NEGATED.search(text) else name
