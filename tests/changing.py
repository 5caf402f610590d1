"""pydicom's real ECG, repeated, with simulated changes."""

from functools import cache

import numpy as np

from streamer import Monitor, Settings, open_recording
from streamer.protocol.leads import TWELVE_LEADS
from streamer.training.data.changes import repeated, rotated
from streamer.training.data.degrading import TERRITORIES, add_injury
from streamer.training.data.pairs import find_beats
from streamer.training.running import with_signal
from tests.support import SAMPLE_DICOM, frames_of, only, push_all, real_ecg, split

FS = 250


@cache
def _strip():
    return find_beats(with_signal(open_recording(SAMPLE_DICOM), real_ecg()[::2], FS))


def steady(seconds, rate_bpm=None):
    """Return (samples, 12) at 250 Hz."""
    return repeated(_strip(), seconds, rate_bpm).recording.load()


def injury(times_s, sizes_uv, territory="inferior", rate_bpm=None):
    """Return what to add to `steady(times_s[-1])`: an injury whose size runs through the points."""
    strip = repeated(_strip(), times_s[-1], rate_bpm)
    injured = add_injury(strip.recording, strip.beats, np.array(TERRITORIES[territory]), 1.0)
    shape = injured.load() - strip.recording.load()
    return shape * np.interp(np.arange(len(shape)) / FS, times_s, sizes_uv)[:, None]


def episode(start_s, stop_s, seconds, size_uv=200, territory="inferior"):
    times_s = (0, start_s, start_s + 0.1, stop_s, stop_s + 0.1, seconds)
    return steady(seconds) + injury(times_s, (0, 0, size_uv, size_uv, 0, 0), territory)


def turned_from(signal, start_s, degrees, axis=(0.3, 1, 0.2)):
    recording = with_signal(_strip().recording, signal)
    changed = rotated(recording, np.array(axis), degrees).load()
    return np.vstack([signal[: start_s * FS], changed[start_s * FS :]])


def watcher(**settings):
    return Monitor("bed", Settings(model=None, **settings))


def watch(signal, leads=TWELVE_LEADS, monitor=None, session="s", names=None, kind="st_episode"):
    """Return the results of one session, and its alerts of one kind."""
    frames = frames_of(only(signal, *leads), 5 * FS, FS, names or leads, session)
    results, alerts = split(push_all(monitor or watcher(), frames))
    return results, [alert for alert in alerts if kind in (None, alert.kind)]


def states(alerts):
    return [alert.state for alert in alerts]
