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
    return "; ".join(map(_phrase, drivers))


def _phrase(driver: Driver) -> str:
    """Return one finding in words. In aVR, an inverted T wave is an upright one."""
    leads = driver.leads
    if driver.finding == "t_inversion" and "aVR" in leads:
        others = ", ".join(lead for lead in leads if lead != "aVR")
        return (
            f"inverted T wave in {others} (upright in aVR)" if others else "upright T wave in aVR"
        )
    return PHRASES[driver.finding] + (f" in {', '.join(leads)}" if leads else "")
