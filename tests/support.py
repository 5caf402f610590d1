"""Signals and shortcuts that several test modules share."""

from functools import cache
from importlib.resources import files

import numpy as np

from device_sim.synthetic import Patient
from streamer import Alert, Frame, Monitor, Result, Settings, open_recording
from streamer.protocol.leads import TWELVE_LEADS

FS = 500
SAMPLE_DICOM = str(files("pydicom") / "data" / "test_files" / "waveform_ecg.dcm")


def simulated(seconds, fs=FS, **patient):
    """Return (samples, 12) in whole microvolts."""
    return np.rint(Patient(**patient).record(seconds, fs).load())


@cache
def real_ecg():
    """Return pydicom's 10 s sample, at 500 Hz."""
    return open_recording(SAMPLE_DICOM).load()[::2]


def frames_of(signal, size=FS, fs=FS, leads=TWELVE_LEADS, session="s", last=True, **more):
    return [
        Frame(
            session=session,
            index=start,
            fs_hz=fs,
            leads=leads,
            samples_uv=signal[start : start + size],
            last=last and start + size >= len(signal),
            **more,
        )
        for start in range(0, len(signal), size)
    ]


def push_all(monitor, frames):
    return [event for frame in frames for event in monitor.push(frame)]


def analyse(signal, fs=FS, leads=TWELVE_LEADS, **settings):
    """Return the results and the alerts of one session."""
    frames = frames_of(signal, int(5 * fs), fs, leads)
    return split(push_all(Monitor("bed", Settings(**settings)), frames))


def split(events):
    return [e for e in events if isinstance(e, Result)], [e for e in events if isinstance(e, Alert)]


def changes(alerts):
    return [(alert.kind, alert.state) for alert in alerts]


def only(signal, *leads):
    return signal[:, [TWELVE_LEADS.index(lead) for lead in leads]]


def with_asystole(signal, start_s, stop_s=None, fs=FS, noise_uv=15):
    """Replace a stretch by what a connected lead shows without a heartbeat."""
    changed = signal.copy()
    quiet = changed[int(start_s * fs) : None if stop_s is None else int(stop_s * fs)]
    drift = 60 * np.sin(2 * np.pi * 0.25 * np.arange(len(quiet)) / fs)[:, None]
    quiet[:] = drift + np.random.default_rng(0).normal(0, noise_uv, quiet.shape)
    return changed
