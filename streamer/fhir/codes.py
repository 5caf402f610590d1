"""Every code that the resources use.

MDC is the nomenclature of ISO/IEEE 11073-10101. Where neither it nor LOINC has a code that is known
to fit, a code system under `urn:ecg-streamer:` holds the name that the MQTT messages use.
"""

from streamer.fhir.datatypes import Json, concept
from streamer.protocol.leads import canonical_lead

_HL7 = "http://terminology.hl7.org/CodeSystem"


def own_system(name: str) -> str:
    return f"urn:ecg-streamer:{name}"


def own(system_name: str, code: str) -> Json:
    return {"system": own_system(system_name), "code": code}


def _loinc(code: str) -> Json:
    return {"system": "http://loinc.org", "code": code}


def _mdc(code: int, name: str) -> Json:
    return {"system": "urn:iso:std:iso:11073:10101", "code": str(code), "display": name}


VITAL_SIGNS = concept(
    "Vital Signs", {"system": f"{_HL7}/observation-category", "code": "vital-signs"}
)
PROCEDURE = concept("Procedure", {"system": f"{_HL7}/observation-category", "code": "procedure"})
ECG_SECTION = concept("Electrocardiac", {"system": f"{_HL7}/v2-0074", "code": "EC"})

HEART_RATE = concept("Heart rate", _loinc("8867-4"), _mdc(147842, "MDC_ECG_HEART_RATE"))
RHYTHM = concept("Heart rhythm", _loinc("8884-9"), _mdc(184327, "MDC_ECG_STAT_RHY"))
RR_DEVIATION = concept("Standard deviation of the R-R intervals", _loinc("80404-7"))
DAILY_REPORT = concept("Daily report of continuous ECG monitoring", _loinc("18754-2"))

POTENTIAL = _mdc(131328, "MDC_ECG_ELEC_POTL")
ST_AMPLITUDE = _mdc(131840, "MDC_ECG_AMPL_ST")

_MDC_RHYTHMS = {
    "sinus": _mdc(147474, "MDC_ECG_SINUS_RHY"),
    "atrial_fibrillation": _mdc(147720, "MDC_ECG_ATR_FIB"),
}
# What MDC adds to the code of a measurement, to say in which lead it was made.
_LEAD_OFFSETS = {"I": 1, "II": 2, "III": 61, "aVR": 62, "aVL": 63, "aVF": 64}
_LEAD_OFFSETS |= {"V1": 3, "V2": 4, "V3": 5, "V4": 6, "V5": 7, "V6": 8}


def in_lead(measurement: Json, lead: str) -> Json:
    """Return the concept of `POTENTIAL` or `ST_AMPLITUDE` in one lead. Its text is the lead's name,
    which alone tells apart the leads that are not among the standard twelve."""
    name = canonical_lead(lead)
    if name not in _LEAD_OFFSETS:
        return concept(lead, measurement)
    code = int(measurement["code"]) + _LEAD_OFFSETS[name]
    return concept(name, _mdc(code, f"{measurement['display']}_{name.upper()}"))


def rhythm_codings(rhythm: str) -> list[Json]:
    return [own("rhythm", rhythm), *filter(None, [_MDC_RHYTHMS.get(rhythm)])]
