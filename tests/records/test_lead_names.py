import pytest

from streamer.protocol.leads import TWELVE_LEADS
from streamer.records.channels import lead_name, pick_ecg, turn_upright

SPELLINGS = {
    "I": ["LA-RA", "Shimmer_1234_ECG_LA-RA_24BIT_CAL", "Lead I (Einthoven)", "DI", "リードI",
          "Derivación I", "第Ⅰ誘導", "I导联", "Отведение I", "유도 I"],
    "II": ["ECG LL-RA", "ECG-II", "D II", "ECG (II)", "Afleiding II", "dev7_ECG_II_CAL"],
    "III": ["LL - LA", "DIII"],
    "aVR": ["MDC_ECG_LEAD_AVR", "aVR, augmented voltage, right"],
    "V2": ["ECG C2", "V2-WCT"],
    "V": ["Shimmer_1234_ECG_Vx-RL_24BIT_CAL"],
    "X": ["vx"],
    "-I": ["RA-LA"],
    "-aVR": ["-aVR", "Lead -aVR", "MDC_ECG_LEAD_AVRneg"],
}  # fmt: skip


@pytest.mark.parametrize(("lead", "labels"), SPELLINGS.items())
def test_spellings_of_a_lead(lead, labels):
    assert [lead_name(label) for label in labels] == [lead] * len(labels)


def test_physionet_names_stay_as_they_are():
    labels = ["MLII", "D3", "CM5", "V1-V2", "mod.V1", "A-I", "ECG1", "ECG I filtered", "V", "MCL"]
    assert list(pick_ecg(labels, keep_unknown=True).values()) == labels


def test_numbered_leads_are_named_by_their_neighbours():
    labels = ["D1", "D2", "D3", "AVR", "AVL", "AVF", *(f"C{i}" for i in range(1, 7))]
    assert tuple(pick_ecg(labels).values()) == TWELVE_LEADS
    assert pick_ecg(["Fp1", "C1", "C3", "C4", "ECG II"]) == {4: "II"}
    assert pick_ecg(["Fc5.", "C5..", "F1..", "T10.", "Iz..", "chest"]) == {5: "chest"}


def test_other_signals_are_no_leads():
    others = ["ECG_Status1", "ecgHeartRate", "ECG lead off", "ECG_Rate", "nSeq", "心率", "O1-A2"]
    assert pick_ecg([*others, "ЭКГ"], keep_unknown=True) == {len(others): "ЭКГ"}
    assert pick_ecg(["ECG_LL-RA_24BIT_UNCAL", "ECG_LL-RA_24BIT_CAL"]) == {1: "II"}


def test_reversed_leads_are_turned_unless_the_upright_one_is_there():
    assert turn_upright(["-I", "aVR", "-aVR"]) == (("I", "aVR", "-aVR"), [-1, 1, 1])
