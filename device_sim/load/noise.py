"""Adding noise to a looped signal: a little throughout, and one burst as from a movement."""

import numpy as np

from device_sim.synthetic import TO_LIMB_LEADS
from streamer.protocol.leads import TWELVE_LEADS
from streamer.records.recording import Recording, Samples

_BETWEEN_BURSTS = 0.1  # the noise's size, as a share of that in a burst
_BURST_SHARE = 1 / 12  # of the loop
_RISE_S = 0.5
_LONGEST_S = 600.0
_SIMULATED_HZ, _SIMULATED_S = 500.0, 200.0


class Noise:
    """One kind of noise, such as a record of the MIT-BIH Noise Stress Test Database. Its leads
    are joined into one series, whose root mean square is scaled to `burst_uv`."""

    def __init__(self, samples: Samples, fs_hz: float, burst_uv: float) -> None:
        series = np.nan_to_num(np.concatenate([lead - np.nanmean(lead) for lead in samples.T]))
        if not series.any():
            raise ValueError("it is flat, so it cannot serve as noise")
        # Followed by its mirror image, it repeats without a jump.
        self._series = np.concatenate([series, series[::-1]]) * (burst_uv / series.std())
        self._fs_hz = fs_hz

    @classmethod
    def of(cls, recording: Recording, burst_uv: float) -> "Noise":
        samples = next(recording.pieces(round(_LONGEST_S * recording.fs_hz)))
        return cls(samples, recording.fs_hz, burst_uv)

    @classmethod
    def simulated(cls, burst_uv: float) -> "Noise":
        """Return wander under 1 Hz, with a third as much white noise for the muscles."""
        rng, size = np.random.default_rng(0), round(_SIMULATED_S * _SIMULATED_HZ)
        slow = np.fft.irfft(rng.normal(size=(round(_SIMULATED_S), 2)) @ [1, 1j], size)
        series = slow / slow.std() + rng.normal(0, 1 / 3, size)
        return cls(series[:, None], _SIMULATED_HZ, burst_uv)

    def for_loop(self, n_samples: int, fs_hz: float, leads: tuple[str, ...], seed: int) -> Samples:
        """Return (samples, leads) of microvolts that repeat without a jump.

        Each lead has another stretch of the noise, but those that a device derives from I and II
        are derived here too. The burst is in the second half, so a first window is clean.
        """
        rng, time_s = np.random.default_rng(seed), np.arange(n_samples) / fs_hz
        length_s = n_samples / fs_hz
        from_middle_s = np.abs(time_s - rng.uniform(0.6, 0.9) * length_s)
        burst = (_BURST_SHARE * length_s / 2 - from_middle_s) / _RISE_S
        places = time_s * self._fs_hz
        known = np.arange(int(places[-1]) + 2)
        columns = {}
        for lead in leads:
            stretch = self._series.take(known + rng.integers(len(self._series)), mode="wrap")
            noise = np.interp(places, known, stretch)
            noise -= np.linspace(0, noise[-1] - noise[0], n_samples)
            columns[lead] = (noise - noise.mean()) * np.clip(burst, _BETWEEN_BURSTS, 1)
        if "I" in columns and "II" in columns:
            limbs = TO_LIMB_LEADS.T @ np.rint([columns["I"], columns["II"]])
            columns.update(zip(TWELVE_LEADS[:6], limbs, strict=True))
        return np.column_stack([columns[lead] for lead in leads])
