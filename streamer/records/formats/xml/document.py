"""Parsing an XML file safely, whatever its encoding, and reading the values in it.

Element names lose their namespace and are put in lower case, since writers vary in both.
"""

import base64
import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import ElementTree, EntitiesForbidden

from streamer.records import limits
from streamer.records.recording import RecordError, Samples

MOST_TAGS_AND_ATTRIBUTES = 1_000_000
"""A cart's export has some thousands."""

_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_BLANK = "\ufeff \t\r\n"
_DECLARATION = re.compile(r"\A<\?xml\s[^>]*>")
# XML forbids these, but carts copy them from what was typed, and pad files with zero bytes.
_CONTROL_CHARACTERS = bytes(set(range(32)) - set(b"\t\r\n"))
# The parser copies a default attribute or a namespace into every element that it applies to.
_MULTIPLIED = re.compile(rb"""<!ATTLIST|xmlns(:[^\s=:]*)?\s*=\s*("[^"]{256}|'[^']{256})""")
_BATCH_CHARACTERS = 1 << 20
# No real number in these files is larger, or smaller than its inverse, and products stay finite.
_LARGEST_NUMBER = 1e15


def decode(data: bytes) -> str:
    """Return the text. Its first bytes tell the encoding, as declarations are often wrong.

    All that is read from the text is ASCII, so one-byte code pages need not be told apart.
    """
    for encoding in _WIDE_ENCODINGS:
        if data.startswith(tuple(first.encode(encoding) for first in "<" + _BLANK)):
            return data.decode(encoding, "replace").lstrip(_BLANK)
    return data.decode("utf-8", "replace").lstrip(_BLANK)


def parse(path: Path) -> Element:
    """Return the root element. A document type may be named, but is never fetched."""
    limits.check_whole_size(path.stat().st_size, limits.LARGEST_XML_BYTES)
    text = _DECLARATION.sub("", decode(path.read_bytes())).encode()
    text = text.translate(None, _CONTROL_CHARACTERS)
    if text.count(b"<") + text.count(b"=") > MOST_TAGS_AND_ATTRIBUTES:
        raise RecordError(f"it has over {MOST_TAGS_AND_ATTRIBUTES:,} XML tags and attributes")
    if _MULTIPLIED.search(text):
        raise RecordError("it declares default XML attributes or a huge namespace, which is unsafe")
    try:
        root: Element = ElementTree.fromstring(text)
    except EntitiesForbidden:
        raise RecordError("it declares XML entities, which are refused as unsafe") from None
    except ParseError as error:
        raise RecordError(f"its XML is broken or cut off at line {error.position[0]}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root


def text_at(element: Element, path: str) -> str:
    return element.findtext(path, "").strip()


def attribute_at(element: Element, path: str, name: str) -> str:
    found = element.find(path)
    return "" if found is None else found.get(name, "").strip()


def number(text: str, what: str, default: float = 0.0) -> float:
    """Parse a header's number, which has a decimal comma if the cart's language has."""
    value = optional_number(text) if text else default
    if value is None:
        raise RecordError(f"its {what} is not a possible number")
    return value


def optional_number(text: str) -> float | None:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    return value if value == 0 or 1 / _LARGEST_NUMBER < abs(value) < _LARGEST_NUMBER else None


def listed_samples(text: str) -> Samples:
    """Parse numbers that are separated by white space, or else all by commas."""
    separator = "," if "," in text else None
    boundary = re.compile(separator or r"\s")
    text, begin, batches = text.strip().rstrip(","), 0, [np.empty(0)]
    while begin < len(text):
        found = boundary.search(text, begin + _BATCH_CHARACTERS)
        end = found.start() if found else len(text)
        try:
            batches.append(np.array(text[begin:end].split(separator), np.float64))
        except ValueError:
            raise RecordError("its list of samples holds something that is not a number") from None
        begin = end + 1
    samples = np.concatenate(batches)
    samples[(samples > _LARGEST_NUMBER) | (samples < -_LARGEST_NUMBER)] = np.nan
    return samples


def base64_bytes(text: str) -> bytes:
    packed = text.encode().translate(None, b" \t\r\n").rstrip(b"=")
    try:
        return base64.b64decode(packed + b"=" * (-len(packed) % 4), validate=True)
    except ValueError:
        raise RecordError("its samples are not valid Base64") from None


def binary_samples(data: bytes, dtype: str) -> Samples:
    if len(data) % np.dtype(dtype).itemsize:
        raise RecordError("its waveform ends in the middle of a sample")
    limits.check_whole_values(len(data) // np.dtype(dtype).itemsize)
    return np.frombuffer(data, dtype).astype(np.float64)


def whole_numbers(text: str) -> list[int]:
    """Return the numbers in a date and time, such as `2024-03-01 09:00:00`."""
    return [int(digits) for digits in re.findall(r"[0-9]+", text[:40])]
