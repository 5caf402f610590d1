"""Preparing text in any script for a PDF, which draws characters one by one from left to right."""

import re
import unicodedata
from functools import cache
from itertools import pairwise

_RIGHT_TO_LEFT = "\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc"
_RIGHT_TO_LEFT_RUN = re.compile(rf"[{_RIGHT_TO_LEFT}]+(?:[ ,.'-]+[{_RIGHT_TO_LEFT}]+)*")
_ARABIC_FORMS = (*range(0xFB50, 0xFC00), *range(0xFE70, 0xFEFD))


def plain(text: str) -> str:
    """Return text as one line. Control characters become spaces, and invisible ones are dropped."""
    replacements = {"Cc": " ", "Cf": "", "Cs": "\N{REPLACEMENT CHARACTER}"}
    characters = (replacements.get(unicodedata.category(each), each) for each in text)
    return " ".join(unicodedata.normalize("NFC", "".join(characters)).split())


def as_drawn(text: str) -> str:
    """Reverse each stretch of Hebrew or Arabic, and join the Arabic letters."""
    return _RIGHT_TO_LEFT_RUN.sub(lambda run: _joined(run[0])[::-1], text)


@cache
def _forms() -> dict[tuple[str, str], str]:
    """Map an Arabic letter and its place in a word, such as `<initial>`, to that form."""
    parts = ((chr(code), unicodedata.decomposition(chr(code)).split()) for code in _ARABIC_FORMS)
    return {(chr(int(each[1], 16)), each[0]): form for form, each in parts if len(each) == 2}


def _joined(text: str) -> str:
    forms, drawn = _forms(), list(text)
    letters = [place for place, each in enumerate(text) if not unicodedata.combining(each)]
    joins = [
        (text[a], "<initial>") in forms and (text[b], "<final>") in forms
        for a, b in pairwise(letters)
    ]
    names = {(False, True): "<initial>", (True, True): "<medial>", (True, False): "<final>"}
    for place, before, after in zip(letters, [False, *joins], [*joins, False], strict=False):
        drawn[place] = forms.get((text[place], names.get((before, after), "")), text[place])
    return "".join(drawn)
