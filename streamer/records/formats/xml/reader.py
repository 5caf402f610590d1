"""Recognising XML, and choosing among the dialects of ECG carts."""

import re
from pathlib import Path

from streamer.records.formats.xml import aecg, document, muse, philips
from streamer.records.reader import Contents, Head, Reader
from streamer.records.recording import Hints, RecordError

_DIALECTS = {"restingecg": muse.read, "restingecgdata": philips.read, "annotatedecg": aecg.read}
_XML_START = re.compile(rf"(?i)<(\?xml|!doctype|!--|(\w+:)?({'|'.join(_DIALECTS)})\b)")


class XmlReader(Reader):
    name = "XML of GE MUSE, Philips or HL7 aECG"

    def recognises(self, head: Head) -> bool:
        text = document.decode(head.data)
        return bool(_XML_START.match(text)) or (head.suffix == ".xml" and text.startswith("<"))

    def open(self, path: Path, hints: Hints) -> Contents:
        ecgs = [element for element in document.parse(path).iter() if element.tag in _DIALECTS]
        if not ecgs:
            raise RecordError("it is XML, but not that of GE MUSE, Philips or HL7 aECG")
        if len(ecgs) > 1:
            raise RecordError(f"it holds {len(ecgs)} ECGs: export each to a file of its own")
        return _DIALECTS[ecgs[0].tag](ecgs[0], hints)
