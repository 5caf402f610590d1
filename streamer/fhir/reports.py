"""A day's PDF as a `DiagnosticReport`."""

import base64
from typing import NamedTuple

from streamer.fhir import codes
from streamer.fhir.datatypes import Json, instant, period, reference
from streamer.fhir.wearer import Wearer, patient_resource
from streamer.reports.words import DISCLAIMER


class DailyPdf(NamedTuple):
    """A report, the Unix times between which it reaches, and that at which it was made."""

    content: bytes
    from_unix_s: float
    to_unix_s: float
    made_at: float


def diagnostic_report(day: int, pdf: DailyPdf, wearer: Wearer) -> Json:
    """A later report of the same `day` of the stay replaces this one."""
    return {
        "resourceType": "DiagnosticReport",
        "id": wearer.id_of("report", day, wearer.patient),  # a new state numbers its stays anew
        "status": "preliminary",
        "category": [codes.ECG_SECTION],
        "code": codes.DAILY_REPORT,
        "subject": reference(patient_resource(wearer)),
        "effectivePeriod": period(pdf.from_unix_s, pdf.to_unix_s),
        "issued": instant(pdf.made_at),
        "conclusion": f"Made automatically, and not reviewed. {DISCLAIMER}",
        "presentedForm": [
            {
                "contentType": "application/pdf",
                "data": base64.b64encode(pdf.content).decode(),
                "size": len(pdf.content),
                "title": f"ECG report of {wearer.device}",
            }
        ],
    }
