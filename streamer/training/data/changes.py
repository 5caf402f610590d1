"""Simulated harmless changes of a real 12-lead ECG: its length, rate, axis and T wave."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from streamer.dsp.leads import KORS, lead_vector
from streamer.dsp.signal import Floats
from streamer.protocol.events import Beats
from streamer.records.recording import Recording
from streamer.training.data.degrading import boundaries_s, trapezoids
from streamer.training.running import with_signal

_BEFORE_R_S = 0.07  # beats are joined here, in the PR segment, where the signal is at baseline
_P_WAVE_S = 0.14
_ST_T_POWER = 0.5  # the ST-T shrinks as this power of the RR interval


@dataclass(frozen=True)
class EcgWithBeats:
    """A recording, with the beats that the monitor found in it."""

    recording: Recording
    beats: Beats

    @property
    def rate_bpm(self) -> float:
        return 60 / float(np.diff(self.beats.r_s).mean())


def repeated(ecg: EcgWithBeats, duration_s: float, rate_bpm: float | None = None) -> EcgWithBeats:
    """Loop the whole beats without a jump in the signal, at their own rate or at `rate_bpm`.

    At another rate, the QRS keeps its length, the ST-T scales with the square root of the RR
    interval (Bazett), and the pause after the T wave absorbs the remaining change.
    """
    recording, scale = ecg.recording, ecg.rate_bpm / (rate_bpm or ecg.rate_bpm)
    j_s, end_s = boundaries_s(ecg.beats)
    r_s = np.array([r for r in ecg.beats.r_s if r > _BEFORE_R_S + 0.01])
    old, new = [r_s[0] - _BEFORE_R_S], [0.0]
    for rr_s in np.diff(r_s):
        parts = _segment_lengths_s(rr_s, j_s, end_s - j_s, _P_WAVE_S)
        scaled = _segment_lengths_s(scale * rr_s, j_s, parts[1] * scale**_ST_T_POWER, parts[3])
        old += list(old[-1] + np.cumsum(parts))
        new += list(new[-1] + np.cumsum(scaled))
    source = CubicSpline(
        np.arange(recording.n_samples) / recording.fs_hz, np.nan_to_num(recording.load())
    )
    first, last = (source(t + np.linspace(-0.01, 0.01, 11)).mean(0) for t in (old[0], old[-1]))
    phase_s = np.arange(round(duration_s * recording.fs_hz)) / recording.fs_hz % new[-1]
    signal = source(np.interp(phase_s, new, old)) - np.outer(phase_s / new[-1], last - first)
    rounds = np.arange(0, duration_s, new[-1])[:, None]
    peaks_s = (rounds + np.array(new[:-1:4]) + _BEFORE_R_S).ravel()
    jt_s = (end_s - j_s) * scale**_ST_T_POWER
    beats = Beats(*(tuple((peaks_s + delay_s).tolist()) for delay_s in (0, j_s, j_s + jt_s)))
    return EcgWithBeats(with_signal(recording, signal), beats)


def with_t_waves(ecg: EcgWithBeats, factor: float) -> Recording:
    """Scale the ST-T by `factor`, about the PR level.

    The scaling is nil at the J point, and full from a third of the way to the T end.
    """
    recording, (j_s, end_s) = ecg.recording, boundaries_s(ecg.beats)
    signal, time_s = recording.load(), np.arange(recording.n_samples) / recording.fs_hz
    pr_s = np.array(ecg.beats.r_s) - _BEFORE_R_S
    level = np.column_stack([np.interp(time_s, pr_s, np.interp(pr_s, time_s, x)) for x in signal.T])
    share = trapezoids(time_s, ecg.beats, (j_s, (2 * j_s + end_s) / 3, end_s, end_s + 0.04))
    return with_signal(recording, signal + (factor - 1) * (signal - level) * np.c_[share])


def rotated(recording: Recording, axis: Floats, degrees: float) -> Recording:
    """Rotate the heart's dipole about an axis, as a change of posture does.

    The dipole is the least-squares fit of Dower's lead vectors. The part of the signal that it does
    not explain is left unchanged.
    """
    signal = recording.load()
    sources = signal[:, [recording.leads.index(lead) for lead in KORS.sources]]
    dipole = sources @ np.linalg.pinv([lead_vector(lead) for lead in KORS.sources]).T
    rotation = Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True)
    vectors = np.array([lead_vector(lead) for lead in recording.leads])
    return with_signal(recording, signal + (rotation.apply(dipole) - dipole) @ vectors.T)


def _segment_lengths_s(rr_s: float, j_s: float, jt_s: float, p_wave_s: float) -> Floats:
    """Return the lengths of a beat's QRS, ST-T, TP segment and next P wave, fitted to `rr_s`."""
    qrs_s = min(_BEFORE_R_S + j_s, 0.8 * rr_s)
    later = np.array([jt_s, max(0.01, rr_s - qrs_s - jt_s - p_wave_s), p_wave_s])
    return np.append(qrs_s, later * (rr_s - qrs_s) / later.sum())
