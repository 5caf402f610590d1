"""The PTB Diagnostic ECG Database (Bousseljot et al. 1995): each subject's first record."""

import re
from pathlib import Path

from streamer.inference.model import ISCHEMIA
from streamer.training.data.annotated import read_header_text
from streamer.training.data.cases import Case, Dataset
from streamer.training.running import DataError

HEADERS = "patient*/*.hea"

_LABELS = {"myocardial infarction": True, "healthy control": False}
_UNLABELLED = ("", "n/a", "stable angina", "unstable angina")  # the last two may be ischemic
_COMMENT = re.compile(r"^#\s*([^:\n]+):(.*)$", re.MULTILINE)


def read_ptb(folder: Path) -> Dataset:
    """Return infarctions, healthy controls and other diagnoses, by the headers' comments."""
    first = {header.parent.name: header for header in sorted(folder.glob(HEADERS), reverse=True)}
    cases = []
    for patient, header in sorted(first.items()):
        text = read_header_text(header)
        facts = {key.strip(): value.strip() for key, value in _COMMENT.findall(text)}
        reason, age, sex = (facts.get(key, "") for key in ("reason for admission", "age", "sex"))
        if reason not in _UNLABELLED:
            cases.append(
                Case(
                    path=header,
                    patient=patient,
                    label=_LABELS.get(reason),
                    age=float(age) if age.isdecimal() else None,
                    sex=sex if sex in ("male", "female") else None,
                )
            )
    if not cases:
        raise DataError(f"no header in {folder} gives a reason for admission")
    return Dataset(
        cases=tuple(cases),
        source=f"PTB (Bousseljot et al. 1995): the first records of {len(cases)} subjects.",
        labels="Positive: admitted for myocardial infarction. Negative: healthy control. "
        "Angina is left out, and the rest is other.",
        target=ISCHEMIA,
    )
