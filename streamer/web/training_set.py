"""Writing labelled strips as a zip with a manifest, a piece at a time."""

import csv
import io
import zipfile
from collections import Counter
from collections.abc import Hashable
from enum import StrEnum
from typing import NamedTuple

from streamer.protocol.control import is_male
from streamer.views.encoding import View
from streamer.web.downloads import as_wfdb
from streamer.web.exports.wfdb import StreamedOutput

_COLUMNS = ("record", "label", "patient", "age", "sex", "kind")
_SEXES = {True: "male", False: "female", None: ""}
_README = """\
Reviewed alerts

Strips: {n_strips} ({n_true} true, {n_false} false), of {n_patients} patients

Left out:
{left_out}
Alerts without a verdict, alerts that are no longer kept, and erased stays are not counted.

To train on them:

    streamer train default --data manifest.csv --out mine

Each strip is the 10 s that raised an alert, and is named after the alert's id. Its label is 1 if
the latest verdict is "true", and 0 if it is "false". Export one kind of alert for one model.
The patients' numbers hold only within this file, so do not join two exports. All unnamed wearers
of one device count as one patient. The strips are still patient data.

Every strip raised an alert, and is filtered and resampled. A model's test figures therefore say
how well it tells true alerts from false ones, as your staff judged them. They say nothing about
missed events, about ECG that raised no alert, or about unfiltered signal.
"""


class LeftOut(StrEnum):
    UNSURE = 'the verdict is "unsure"'
    NO_STRIP = "no strip of the alert is kept"
    TECHNICAL = "the alert is technical"


class Example(NamedTuple):
    """`wearer` tells patients apart, and is not written."""

    alert_id: str
    kind: str
    is_true: bool
    strip: View
    wearer: Hashable
    age: float | None
    sex: str | None


class TrainingSet:
    """Each method returns the zip's next bytes. No cell of the manifest is text that was typed."""

    def __init__(self) -> None:
        self.left_out = Counter[LeftOut]()
        self._output = StreamedOutput()
        self._zip = zipfile.ZipFile(self._output, "w", zipfile.ZIP_DEFLATED)
        self._numbers: dict[Hashable, int] = {}
        self._labels = Counter[bool]()
        self._manifest = io.StringIO()
        self._rows = csv.writer(self._manifest)
        self._rows.writerow(_COLUMNS)

    def add(self, example: Example) -> bytes:
        name, undated = example.alert_id, example.strip | {"time": None}
        with zipfile.ZipFile(io.BytesIO(as_wfdb(undated, name))) as record:
            for file in record.namelist():
                self._zip.writestr(f"strips/{file}", record.read(file))
        number = self._numbers.setdefault(example.wearer, len(self._numbers) + 1)
        age = "" if example.age is None else f"{example.age:g}"
        who = f"p{number}", age, _SEXES[is_male(example.sex)]
        self._rows.writerow([f"strips/{name}.hea", int(example.is_true), *who, example.kind])
        self._labels[example.is_true] += 1
        return b"".join(self._output.take())

    def finish(self) -> bytes:
        readme = _README.format(
            n_strips=self._labels.total(),
            n_true=self._labels[True],
            n_false=self._labels[False],
            n_patients=len(self._numbers),
            left_out="".join(f"    {self.left_out[why]} because {why}\n" for why in LeftOut),
        )
        self._zip.writestr("manifest.csv", self._manifest.getvalue())
        self._zip.writestr("README.txt", readme)
        self._zip.close()
        return b"".join(self._output.take())
