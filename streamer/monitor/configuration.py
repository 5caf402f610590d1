"""A monitor's settings, together with the models that they name."""

from dataclasses import dataclass
from typing import Self

from streamer.inference.catalog import find_models, find_network, find_rhythm_models
from streamer.inference.model import Model
from streamer.inference.network import Network
from streamer.inference.rhythm import RhythmModels
from streamer.monitor.settings import Settings
from streamer.protocol.events import PAPER_MODELS


@dataclass(frozen=True)
class Configuration:
    """All that a monitor and its detectors are built from. None of it changes while they run."""

    settings: Settings
    rhythm_models: RhythmModels
    window_models: tuple[Model, ...] = ()
    serial_network: Network | None = None
    hrv_network: Network | None = None
    paper_models: tuple[Model, ...] = ()

    @classmethod
    def load(cls, settings: Settings) -> Self:
        """Read the model files, which is a monitor's only I/O. Raises `ModelError`."""
        serial, hrv = settings.serial_model, settings.hrv_model
        return cls(
            settings,
            find_rhythm_models(settings.rhythm_model),
            () if settings.model is None else find_models(settings.model),
            None if serial is None else find_network(serial, "serial"),
            None if hrv is None else find_network(hrv, "hrv"),
            () if settings.model is None else tuple(find_models(name)[0] for name in PAPER_MODELS),
        )
