"""Small WFDB, EDF, DICOM, NumPy and MATLAB files, and the functions that write them."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pydicom
import scipy.io
import soundfile
from pydicom import Dataset, uid

FS = 250
_phase = np.arange(4 * FS) % 200
_beats = 1000 * np.exp(-(((_phase - 50) / 4) ** 2)) + 200 * np.exp(-(((_phase - 120) / 15) ** 2))
WAVE = np.rint(np.column_stack([_beats - 40, 30 - _beats / 2]))
"""Four seconds of two leads, in whole microvolts."""


def wfdb_record(folder, storage, data, labels=("I", "II"), first_line=f"r 2 {FS}"):
    (folder / "r.dat").write_bytes(data)
    lines = [f"r.dat {storage} 1000/mV 16 0 0 0 0 {label}" for label in labels]
    (folder / "r.hea").write_text("\n".join([first_line, *lines, ""]))
    return folder / "r.hea"


def _wfdb_212(folder):
    a, b = WAVE.astype(int).T & 0xFFF
    packed = np.column_stack([a & 255, a >> 8 | b >> 8 << 4, b & 255]).astype("u1")
    return wfdb_record(folder, "212", packed.tobytes())


def _wfdb_flac(folder):
    header = wfdb_record(folder, "516x2", b"", first_line=f"r 2 {FS / 2}")
    soundfile.write(folder / "r.dat", WAVE.astype("i2"), 96_000, "PCM_16", format="FLAC")
    return header


def _wfdb_segments(folder):
    wfdb_record(folder, "16", WAVE.astype("<i2").tobytes())
    (folder / "all.hea").write_text(f"all/3 2 {FS} 2100\nr 1000\n~ 100\nr 1000\n")
    return folder / "all.hea"


def edf_file(path, width=2, onsets=None, prefiltering="", date="01.03.24", labels=("I", "II")):
    """Write records of one second, in which a count is half a microvolt."""
    signals = [
        (label, "", "uV", -8000, 8000, -16000, 16000, prefiltering, FS, "") for label in labels
    ]
    kind = "EDF" if width == 2 else "BDF"
    if onsets:
        signals.append((f"{kind} Annotations", "", "", -1, 1, -32768, 32767, "", 12, ""))
    size, reserved = 256 * (len(signals) + 1), f"{kind}+D" if onsets else ""
    text = f"{'':160}{date}09.30.00{size:<8}{reserved:44}{4:<8}{1:<8}{len(signals):<4}"
    for field, n_bytes in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)):
        text += "".join(str(signal[field]).ljust(n_bytes) for signal in signals)
    data = (b"0       " if width == 2 else b"\xffBIOSEMI") + text.encode()
    for i, second in enumerate(np.split(2 * WAVE, 4)):
        data += second.T.ravel().astype("<i4").view("u1").reshape(-1, 4)[:, :width].tobytes()
        if onsets:
            data += f"+{onsets[i]}\x14\x14".encode().ljust(12 * width, b"\0")
    path.write_bytes(data)
    return path


def _dataset(**elements):
    dataset = Dataset()
    dataset.update(elements)
    return dataset


def dicom_channel(code, meaning="?", unit="uV", sensitivity=1, **more):
    return _dataset(
        ChannelSourceSequence=[_dataset(CodeValue=code, CodeMeaning=meaning)],
        ChannelSensitivityUnitsSequence=[_dataset(CodeValue=unit)],
        ChannelSensitivity=sensitivity,
        **more,
    )


def dicom_group(counts, channels, kind="<i2", interpretation="SS", **more):
    return _dataset(
        NumberOfWaveformChannels=len(channels),
        NumberOfWaveformSamples=len(counts),
        SamplingFrequency=FS,
        ChannelDefinitionSequence=channels,
        WaveformBitsAllocated=8 * np.dtype(kind).itemsize,
        WaveformSampleInterpretation=interpretation,
        WaveformData=counts.astype(kind).tobytes(),
        **more,
    )


def dicom_file(path, groups=None, syntax=uid.ExplicitVRLittleEndian, **more):
    """Write a file; with no `syntax`, a bare data set without a preamble."""
    groups = groups or [dicom_group(WAVE, [dicom_channel("2:1"), dicom_channel("2:2")])]
    ids = {"SOPClassUID": uid.GeneralECGWaveformStorage, "SOPInstanceUID": "1.2.3"}
    dataset = _dataset(WaveformSequence=groups, **ids, **more)
    if syntax:
        dataset.file_meta = pydicom.FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = syntax
        pydicom.dcmwrite(path, dataset, enforce_file_format=True)
    else:
        pydicom.dcmwrite(path, dataset, implicit_vr=True, little_endian=True)
    return path


def _dicom_groups(folder):
    groups = [dicom_group(WAVE[:, i], [dicom_channel(f"5.6.3-9-{i + 1}")]) for i in (0, 1)]
    return dicom_file(folder / "r.dcm", groups, AcquisitionDateTime="20240301093000+0100")


def mat_file(folder, variables, **options):
    scipy.io.savemat(folder / "r.mat", variables, **options)
    return folder / "r.mat"


def _npy(folder):
    columns = [np.arange(len(WAVE)) / FS, *WAVE.T]
    np.save(folder / "r.npy", np.rec.fromarrays(columns, names="time,I (uV),II (uV)"))
    return folder / "r.npy"


def _npz(folder):
    np.savez_compressed(folder / "r.npz", signal=WAVE, fs=FS, unit="uV", leads=["I", "II"])
    return folder / "r.npz"


_STRUCT = {"data": WAVE.T, "Fs": FS, "units": "uV", "labels": np.array(["I", "II"], object)}
_BIOPAC = {"data": WAVE, "isi": 4, "isi_units": "ms", "units": ["uV"] * 2, "labels": ["I", "II"]}
_LEADS = {"I": WAVE[:, 0], "II": WAVE[:, 1], "fs": float(FS), "unit": "uV"}

SAMPLES: dict[str, Callable[[Path], Path]] = {
    "wfdb_16": lambda folder: wfdb_record(folder, "16", WAVE.astype("<i2").tobytes()),
    "wfdb_212": _wfdb_212,
    "wfdb_flac": _wfdb_flac,
    "wfdb_segments": _wfdb_segments,
    "edf": lambda folder: edf_file(folder / "r.edf", prefiltering="HP:0,5Hz"),
    "edf_paused": lambda folder: edf_file(folder / "r.edf", onsets=[0, 1, 2, 4]),
    "bdf": lambda folder: edf_file(folder / "r.edf", width=3),
    "dicom_groups": _dicom_groups,
    "dicom_bare": lambda folder: dicom_file(folder / "r", syntax=None),
    "dicom_deflated": lambda folder: dicom_file(
        folder / "r.dcm", syntax=uid.DeflatedExplicitVRLittleEndian
    ),
    "npy": _npy,
    "npz": _npz,
    "mat_struct": lambda folder: mat_file(folder, {"ECG": _STRUCT}),
    "mat_compressed": lambda folder: mat_file(folder, _BIOPAC, do_compression=True),
    "mat_level_4": lambda folder: mat_file(folder, _LEADS, format="4"),
}
