"""Loading the kernels and the models before the first patient has to wait for them."""

import importlib
import logging

import numpy as np

from streamer.dsp.kernels.compiler import load_kernels
from streamer.dsp.leads import LEAD_SETS
from streamer.inference.catalog import find_models
from streamer.monitor.monitor import Monitor
from streamer.monitor.settings import Settings
from streamer.protocol.frames import Frame
from streamer.views.recorder import ViewRecorder

_log = logging.getLogger(__name__)


def warm_up(settings: Settings) -> None:
    """Take a train of pulses through every stage and every model. The results are not used."""
    load_kernels()
    for module in ("scipy.fft", "scipy.interpolate"):  # the monitor imports them on first use
        importlib.import_module(module)
    for model in find_models(settings.model) if settings.model else ():
        if model.warning:
            _log.warning("%s", model.warning)
    time_s = np.arange(5000) / 500
    beat_s = time_s % 0.8
    wave = 1000 * np.exp(-(((beat_s - 0.3) / 0.015) ** 2)) + 200 * np.sin(np.pi * beat_s / 0.8) ** 8
    for lead_set in LEAD_SETS:
        signal = np.outer(wave, np.linspace(1, 2, len(lead_set.sources)))
        frame = Frame(
            session="-", index=0, fs_hz=500, leads=lead_set.sources, samples_uv=signal, last=True
        )
        monitor = Monitor("warm-up", settings)
        ViewRecorder(monitor)
        monitor.push(frame)
