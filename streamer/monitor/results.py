"""Writing a window's measurements in the form of a result."""

import numpy as np

from streamer.dsp.median_beat import R_INDEX
from streamer.dsp.reading import Reading
from streamer.dsp.signal import FS_HZ
from streamer.features.catalog import CDG_INDICES
from streamer.monitor.scoring import Verdict
from streamer.protocol.events import Beats, Quality
from streamer.protocol.leads import lead_order

ST_SAFE_HIGHPASS_HZ = 0.05


def describe_quality(reading: Reading, verdict: Verdict | None, highpass_hz: float) -> Quality:
    """The signal is `ok` if it could be measured, even where no model can score it."""
    warnings = ["reversed_arms"] if "reversed_arms" in reading.reasons else []
    if round(highpass_hz, 6) > ST_SAFE_HIGHPASS_HZ:
        warnings.append("highpass_may_distort_st")
    bad = list(reading.faults)
    return Quality(
        ok=not reading.reasons,
        reasons=(verdict.reason,) if verdict and verdict.reason else reading.reasons,
        bad_leads=tuple(bad[i] for i in lead_order(bad)),
        warnings=tuple(warnings),
    )


def describe_beats(reading: Reading) -> Beats:
    """Place the median beat's boundaries on each beat of the dominant shape."""
    r_s = [round(r, 3) for r in reading.r_s.tolist()]
    if reading.beat is None:
        nothing = (None,) * len(r_s)
        return Beats(tuple(r_s), nothing, nothing, nothing)
    waves = reading.beat.waves
    next_r_s = np.append(reading.r_s[1:], np.inf)

    def place(position: float) -> tuple[float | None, ...]:
        times_s = reading.r_s + (position - R_INDEX) / FS_HZ
        known = reading.measured & (times_s < next_r_s) & (times_s >= 0)
        return tuple(
            round(float(t), 3) if ok else None for t, ok in zip(times_s, known, strict=True)
        )

    return Beats(tuple(r_s), place(waves.j_point), place(waves.t_end), place(waves.qrs_onset))


def describe_st(reading: Reading) -> dict[str, float]:
    """Return the ST level of each usable lead, in the standard order."""
    if reading.morphology is None:
        return {}
    leads, levels = reading.morphology.leads, reading.morphology.beat.st_level_uv()
    return {
        leads[i]: round(float(levels[i]), 1) + 0.0
        for i in lead_order(leads)
        if leads[i] not in reading.faults
    }


def describe_cdg(verdict: Verdict | None) -> dict[str, float] | None:
    """Return the cardiodynamicsgram's indices if the leads give one, and the model's CDG value."""
    if verdict is None or not verdict.features:
        return None
    indices = {name.removeprefix("cdg_"): verdict.features[name] for name in CDG_INDICES}
    if verdict.cdg_value is not None:
        indices["value"] = verdict.cdg_value
    return {name: round(value, 4) for name, value in indices.items()}
