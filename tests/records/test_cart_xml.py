"""GE MUSE, Philips and HL7 aECG files."""

import struct
from datetime import UTC, datetime

import numpy as np
import pytest
import sierraecg
from numpy.testing import assert_allclose, assert_array_equal

from streamer.records.opening import open_recording
from streamer.records.recording import RecordError
from tests.records.samples import carts
from tests.records.samples.carts import aecg, counts, muse, philips, sequence_set

START = datetime(2024, 3, 1, 9, 5, 7)
MUSE = muse(counts(3))


@pytest.fixture
def opened(tmp_path):
    return lambda content, **hints: open_recording(carts.write(tmp_path / "ecg", content), **hints)


@pytest.mark.parametrize("name", carts.SAMPLES)
def test_each_sample_is_read(name, tmp_path):
    recording = open_recording(carts.SAMPLES[name](tmp_path))
    assert len(recording.load()) == recording.n_samples >= 400


def test_muse_gives_the_rhythm_and_not_the_median_beat(opened):
    recording = opened(MUSE)
    assert (recording.leads, recording.fs_hz) == (("I", "II", "V1"), 250)
    assert (recording.start_clock, recording.highpass_hz, recording.notes) == (START, 0.16, ())
    assert_allclose(recording.load(), 4.88 * counts(3).T)


@pytest.mark.parametrize("mark", ["", "\ufeff", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_the_declared_encoding_is_not_trusted(opened, encoding, mark):
    assert_allclose(opened((mark + MUSE).encode(encoding)).load(), 4.88 * counts(3).T)


@pytest.mark.parametrize(
    "content",
    [
        MUSE.replace("ISO-8859-1", "UTF-16").encode("latin-1"),
        MUSE.replace("4.88", "4,88"),
        MUSE.replace("4.88", "0.00488").replace("MICRO", "MILLI"),
        MUSE.replace("Müller", "M\x02ller") + "\0\0\x1a",
        MUSE.replace(">250<", ">25<").replace("Exponent>0", "Exponent>1"),
        MUSE[MUSE.index("<RestingECG>") :],
    ],
    ids=["latin-1", "decimal comma", "millivolts", "control characters", "exponent", "no prolog"],
)
def test_muse_as_other_systems_write_it(opened, content):
    recording = opened(content)
    assert recording.fs_hz == 250
    assert_allclose(recording.load(), 4.88 * counts(3).T)


def test_a_missing_rate_can_be_given(opened):
    content = MUSE.replace("<SampleBase>250</SampleBase>", "")
    with pytest.raises(RecordError, match="no sampling rate"):
        opened(content)
    assert opened(content, fs_hz=500).duration_s == 0.8


@pytest.mark.parametrize("encoding", ["XLI", "Plain", "Base64"])
@pytest.mark.parametrize("version", ["1.03", "1.04"])
def test_philips(opened, version, encoding):
    recording = opened(philips(counts(12), version, encoding))
    assert (recording.leads, recording.fs_hz) == (carts.TWELVE, 500)
    assert (recording.start_clock, recording.highpass_hz) == (START, 0.15)
    assert_array_equal(recording.load(), 5 * counts(12).T)


def test_xli_agrees_with_sierraecg_once_the_code_table_is_full(tmp_path):
    leads = np.random.default_rng(0).integers(-900, 900, (12, 700))
    path = carts.write(tmp_path / "ecg.xml", philips(leads))
    theirs = np.array([lead.samples for lead in sierraecg.read_file(str(path)).leads])
    assert_array_equal(theirs, leads)
    assert_array_equal(open_recording(path).load(), 5 * theirs.T)


def test_philips_limb_leads_left_as_residuals_are_restored(opened):
    leads = counts(12)
    i, ii = leads[:2]
    leads[2:6] = ii - i, -((i + ii) // 2), (2 * i - ii) // 2, (2 * ii - i) // 2
    for stored in (leads, carts.limb_residuals(leads)):
        assert_array_equal(opened(philips(stored, encoding="Base64")).load(), 5 * leads.T)


def test_philips_chest_leads_by_their_european_names(opened):
    content = philips(counts(12)).replace("V1 V2 V3 V4 V5 V6", "C1 C2 C3 C4 C5 C6")
    assert opened(content).leads == carts.TWELVE


def test_aecg_applies_scale_origin_and_time_zone(opened):
    i, avr = counts(2)
    scale, head = 'value="0.005" unit="mV"', "20240301100507.250+0100"
    recording = opened(aecg(sequence_set({"I": i, "AVR": avr}, head, scale, origin_uv=100)))
    assert (recording.leads, recording.fs_hz, recording.highpass_hz) == (("I", "aVR"), 500, 0.5)
    assert recording.start_time_us == START.replace(tzinfo=UTC).timestamp() * 1e6 + 250_000
    assert_allclose(recording.load(), 5 * counts(2).T + 100)


@pytest.mark.parametrize("heads", [("0", "0.8"), ("20240301090507.000", "20240301090507.800")])
def test_aecg_leads_recorded_in_turn_keep_their_times(opened, heads):
    i, ii, v1 = counts(3)
    later = sequence_set({"V1": v1, "II": ii}, heads[1], scale='value="5" unit="uV"')
    recording = opened(aecg(sequence_set({"I": i, "II": ii}, heads[0]), later))
    gap = np.full(400, np.nan)
    expected = [[*2.5 * i, *gap], [*2.5 * ii, *5 * ii], [*gap, *5 * v1]]
    assert_allclose(recording.load().T, expected)
    assert recording.notes == ("recorded for only a part of its length: I, V1",)


def _xli_bomb():
    bits = "".join(f"{code:010b}" for code in [0, *range(256, 1023), *[1022] * 2000])
    block = int(bits, 2).to_bytes(len(bits) // 8)
    return philips(counts(12), data=struct.pack("<Ihh", len(block), 1, 0) + block)


ONE_SET = sequence_set({"I": [1, 2, 3]})
REFUSED = {
    "entities": lambda: MUSE.replace('SYSTEM "restecg.dtd"', '[<!ENTITY a "aaaa">]'),
    "default XML attr": lambda: MUSE.replace('SYSTEM "restecg.dtd"', '[<!ATTLIST a b CDATA "c">]'),
    "tags and attributes": lambda: "<RestingECG>" + "<a/>" * 1_000_000,
    "not that of GE MUSE": lambda: '<?xml version="1.0"?><HealthData/>',
    "broken or cut off": lambda: MUSE[:-200],
    "only a median beat": lambda: muse(counts(3), kinds=["Median"]),
    "400 of the 500 samples": lambda: MUSE.replace("Total>400", "Total>500"),
    "not valid Base64": lambda: MUSE.replace("<WaveFormData>", "<WaveFormData>?"),
    "not a possible number": lambda: MUSE.replace("4.88", "1e308"),
    "2 ECGs": lambda: "<!-- --><all>" + MUSE[MUSE.index("<RestingECG>") :] * 2 + "</all>",
    "compression is not XLI": lambda: philips(counts(12)).replace('"XLI"', '"Huffman"'),
    "damaged or cut off": lambda: philips(counts(12), data=carts.xli(counts(12))[:-9]),
    "unpack to more than": _xli_bomb,
    "4400 values, but declares 12 leads": lambda: philips(counts(11), encoding="Plain"),
    "not a number": lambda: aecg(sequence_set({"I": ["1,5", "2,5"]})),
    "two different signals": lambda: aecg(ONE_SET, sequence_set({"I": [9, 9, 9]})),
    "lasts 365 days": lambda: aecg(ONE_SET, ONE_SET.replace("2024", "2025")),
    "values; the limit": lambda: aecg(ONE_SET, ONE_SET.replace("0301", "0321")),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(opened, cause):
    with pytest.raises(RecordError, match=cause) as refusal:
        opened(REFUSED[cause]())
    assert "ller" not in str(refusal.value)
