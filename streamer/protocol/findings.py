"""The findings that can explain a positive score, and their wording."""

from collections.abc import Iterable

from streamer.protocol.events import Driver

PHRASES = {
    "q_wave": "Q wave",
    "low_r_wave": "low R wave",
    "tall_r_wave": "tall R wave",
    "qrs_shape": "QRS shape",
    "st_elevation": "ST elevation",
    "st_depression": "ST depression",
    "st_shape": "ST shape",
    "t_inversion": "inverted T wave",
    "low_t_wave": "low T wave",
    "tall_t_wave": "tall T wave",
    "t_shape": "T-wave shape",
    "qrs_duration": "QRS duration",
    "qt_interval": "QT interval",
    "stt_entropy": "ST-T entropy",
    "stt_heterogeneity": "ST-T heterogeneity",
    "cdg_entropy": "CDG entropy",
    "cdg_heterogeneity": "CDG heterogeneity",
}


def in_words(drivers: Iterable[Driver]) -> str:
    """Return the findings as a phrase, such as "Q wave in III, aVF; QT interval"."""
    return "; ".join(
        PHRASES[driver.finding] + (f" in {', '.join(driver.leads)}" if driver.leads else "")
        for driver in drivers
    )
