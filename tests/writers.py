"""Writing test signals as files, and running the commands on them."""

import edfio
import numpy as np
from typer.testing import CliRunner

from streamer.cli import app
from streamer.protocol.leads import TWELVE_LEADS


def run(*arguments, status=0, env=None):
    outcome = CliRunner().invoke(app, list(map(str, arguments)), env=env, catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


def write_wfdb(stem, signal, leads=TWELVE_LEADS, fs=500):
    """Write whole microvolts, and return the header's path."""
    np.nan_to_num(np.rint(signal), nan=-32768).astype("<i2").tofile(f"{stem}.dat")
    lines = [f"{stem.name} {len(leads)} {fs} {len(signal)}"]
    lines += [f"{stem.name}.dat 16 1000(0)/mV 16 0 0 0 0 {lead}" for lead in leads]
    header = stem.with_name(f"{stem.name}.hea")
    header.write_text("\n".join(lines) + "\n")
    return header


def write_edf(path, signal, labels=TWELVE_LEADS, fs=500, unit="mV", others=()):
    signals = [
        edfio.EdfSignal(
            lead / 1000, fs, label=label, physical_dimension=unit, physical_range=(-8, 8)
        )
        for label, lead in zip(labels, signal.T, strict=True)
    ]
    patient = edfio.Patient(name="Zebedee_Quux")
    edfio.Edf([*others, *signals], patient=patient, annotations=[]).write(path)
    return path


def write_csv(path, signal, leads=TWELVE_LEADS, fs=500):
    header = ",".join(["time (s)", *(f"{lead} (mV)" for lead in leads)])
    table = np.column_stack([np.arange(len(signal)) / fs, signal / 1000])
    np.savetxt(path, table, "%.3f", ",", header=header, comments="")
    return path
