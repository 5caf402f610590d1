"""Features of training records, as recorded and as a wearable might have recorded them."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import resample_poly

from streamer.dsp.leads import MODELLED_SETS
from streamer.monitor.settings import Settings
from streamer.records.opening import open_recording
from streamer.records.recording import Recording
from streamer.training.ptbxl import Case
from streamer.training.running import monitor_events, results_of, with_signal

_MEASURE_ONLY = Settings(model=None, features=True)
_WEARABLE_RATES_HZ = (100, 130, 250, 500)
_MAX_WANDER_UV, _WANDER_HZ = 1000.0, (0.1, 0.4)
_MAX_NOISE_UV = 30.0


@dataclass(frozen=True)
class Example:
    """The features of one record for one lead set."""

    case: Case
    lead_set: str
    is_degraded: bool
    features: dict[str, float]


def make_examples(case: Case) -> list[Example]:
    """Run the monitor on a record and on a degraded copy, for each lead set."""
    original = open_recording(case.path)
    original = with_signal(original, original.load())
    copies = [original, _degrade(original, np.random.default_rng(case.number))]
    examples = []
    for lead_set in MODELLED_SETS:
        for copy in copies:
            chosen = copy.select(lead_set.given)
            for result in results_of(monitor_events(chosen, _MEASURE_ONLY))[:1]:
                features = dict(result.features or {})
                if all(f"{lead}_r_uv" in features for lead in lead_set.leads):
                    examples.append(Example(case, lead_set.name, copy is not original, features))
    return examples


def _degrade(recording: Recording, rng: np.random.Generator) -> Recording:
    """Add simulated wander and white noise, and lower the rate."""
    fs_hz = int(rng.choice(_WEARABLE_RATES_HZ))
    signal = resample_poly(recording.load(), fs_hz, round(recording.fs_hz), padtype="line")
    n_leads = signal.shape[1]
    phase = 2 * np.pi * rng.uniform(*_WANDER_HZ) * np.arange(len(signal))[:, None] / fs_hz
    wander = np.sin(phase + rng.uniform(0, 2 * np.pi, n_leads)) * rng.uniform(0.3, 1, n_leads)
    signal += rng.uniform() ** 2 * _MAX_WANDER_UV * wander
    signal += rng.normal(0, rng.uniform(0, _MAX_NOISE_UV), signal.shape)
    return with_signal(recording, signal, fs_hz)
