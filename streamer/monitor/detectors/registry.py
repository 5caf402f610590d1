"""The detectors that every monitor runs."""

from typing import Any

from streamer.monitor.detectors.atrial_fibrillation import AtrialFibrillation
from streamer.monitor.detectors.base import Detector
from streamer.monitor.detectors.extreme_rate import ExtremeRate
from streamer.monitor.detectors.ischemia_pattern import IschemiaPattern
from streamer.monitor.detectors.model_failed import ModelFailed
from streamer.monitor.detectors.no_beats import NoBeats
from streamer.monitor.detectors.pause import Pause
from streamer.monitor.detectors.poor_signal import PoorSignal
from streamer.monitor.detectors.serial_change import SerialChange
from streamer.monitor.detectors.st_elevation import StElevation
from streamer.monitor.detectors.st_episode import StEpisode
from streamer.monitor.detectors.ventricular_fibrillation import VentricularFibrillation
from streamer.monitor.detectors.ventricular_rhythm import VentricularRhythm
from streamer.monitor.detectors.ventricular_tachycardia import VentricularTachycardia

DETECTORS: list[type[Detector[Any]]] = [
    StEpisode,
    NoBeats,
    ExtremeRate,
    IschemiaPattern,
    PoorSignal,
    SerialChange,
    ModelFailed,
    VentricularFibrillation,
    VentricularTachycardia,
    VentricularRhythm,
    Pause,
    AtrialFibrillation,
    StElevation,
]
"""They run in this order, so one may read the `Measurements` of those before it."""
