"""A toy format shows all that a new reader has to do, and what the shared code then does."""

import json

import numpy as np
import pytest

from streamer import RecordError, open_recording
from streamer.records.formats import READERS
from streamer.records.reader import Channel, Contents, Reader
from streamer.records.units import microvolts_per
from tests.support import only, simulated
from tests.writers import run

MAGIC = b"TOY1"
SIGNAL_UV = only(simulated(12), "II", "V5")


class ToyReader(Reader):
    """Reads the magic bytes, a line of JSON, and then rows of float64."""

    name = "Toy"

    def recognises(self, head):
        return head.data.startswith(MAGIC)

    def open(self, path, hints):
        line, _, body = path.read_bytes().removeprefix(MAGIC).partition(b"\n")
        header = json.loads(line)
        rows = np.frombuffer(body).reshape(-1, len(header["labels"]))
        size_uv = microvolts_per(header["unit"])
        channels = [
            Channel(label=label, fs_hz=header["fs"], n_samples=len(rows), uv_per_unit=size_uv)
            for label in header["labels"]
        ]
        return Contents(channels=channels, read=lambda columns: iter([rows[:, columns]]))


@pytest.fixture(autouse=True)
def registered():
    READERS.insert(0, ToyReader())
    yield
    READERS.pop(0)


def write_toy(path, unit="mV", fs=500):
    header = {"labels": ["Resp", "ECG II", "Lead v5"], "unit": unit, "fs": fs}
    rows = np.column_stack([np.arange(len(SIGNAL_UV)), SIGNAL_UV / 1000])
    path.write_bytes(MAGIC + json.dumps(header).encode() + b"\n" + rows.tobytes())
    return path


def test_its_leads_are_chosen_named_and_converted(tmp_path):
    recording = open_recording(write_toy(tmp_path / "walk.bin"))
    assert (recording.name, recording.leads, recording.notes) == ("walk", ("II", "V5"), ())
    np.testing.assert_allclose(recording.load(), SIGNAL_UV)


def test_a_missing_unit_is_inferred_and_the_user_can_override_the_file(tmp_path):
    path = write_toy(tmp_path / "walk.bin", unit="")
    assert "reading it as mV" in open_recording(path).notes[0]
    np.testing.assert_allclose(open_recording(path).load(), SIGNAL_UV)
    overridden = open_recording(path, fs_hz=250, unit="uV")
    assert (overridden.fs_hz, overridden.notes) == (250, ())
    np.testing.assert_allclose(overridden.load(), SIGNAL_UV / 1000)


def test_its_errors_are_explained(tmp_path):
    with pytest.raises(RecordError, match="50 Hz is outside"):
        open_recording(write_toy(tmp_path / "slow.bin", fs=50))
    for content, cause in ((MAGIC + b"Zebedee Quux", "it is damaged"), (b"other", "Toy, WFDB")):
        (tmp_path / "bad.bin").write_bytes(content)
        with pytest.raises(RecordError, match=cause):
            open_recording(tmp_path / "bad.bin")


def test_the_commands_read_it(tmp_path):
    output = run("analyze", write_toy(tmp_path / "walk.bin"), "--json").stdout
    assert list(json.loads(output.splitlines()[0])["st_uv"]) == ["II", "V5"]
