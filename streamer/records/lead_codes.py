"""The lead codes that SCP-ECG and ISO/IEEE 11073 (MDC) share, and that DICOM and HL7 aECG use.

The numbers are those of DICOM's list of ECG leads (PS3.16, CID 3001), which writes lead 61 as
`2:61` (MDC) or `5.6.3-9-61` (SCP-ECG). Code 0 is an unspecified lead, and has no name here.
A derived lead keeps its `d`, and a Frank electrode its `f`, so neither passes for a measured lead.
"""

_NAMES_FROM_CODE = {
    1: "I II V1 V2 V3 V4 V5 V6 V7 V2R V3R V4R V5R V6R V7R X Y Z CC5 CM5 LA RA LL",
    24: "fI fE fC fA fM fF fH dI dII dV1 dV2 dV3 dV4 dV5 dV6",
    61: "III aVR aVL aVF -aVR V8 V9 V8R V9R D A J Defib Extern A1 A2 A3 A4",
    86: "C V VR VL VF MCL MCL1 MCL2 MCL3 MCL4 MCL5 MCL6 CC CC1 CC2 CC3 CC4 CC6 CC7",
    105: "CM CM1 CM2 CM3 CM4 CM6 dIII daVR daVL daVF",
    121: "CM7 CH5 CS5 CB5 CR5 ML AB1 AB2 AB3 AB4 ES AS AI S",
    147: "RL CV5RL CV6LL CV6LU V10",
}
LEAD_BY_SCP_CODE: dict[int, str] = {
    code: name
    for first, names in _NAMES_FROM_CODE.items()
    for code, name in enumerate(names.split(), first)
}

_MDC_PREFIXES = ("MDC_ECG_LEAD_", "MDC_ECG_ELEC_POTL_")
_LEAD_BY_MDC_ENDING = {name.upper(): name for name in LEAD_BY_SCP_CODE.values()} | {
    "AVRNEG": "-aVR",
    "VX": "X",
    "VY": "Y",
    "VZ": "Z",
}


def lead_of_mdc_name(name: str) -> str | None:
    """Return the lead that a name such as `MDC_ECG_LEAD_AVR` stands for, in any letter case."""
    spelled = name.strip().upper()
    for prefix in _MDC_PREFIXES:
        if spelled.startswith(prefix):
            return _LEAD_BY_MDC_ENDING.get(spelled.removeprefix(prefix))
    return None
