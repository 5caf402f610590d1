import numpy as np
import pytest

from streamer.dsp.beats.delineation import Waves
from streamer.dsp.beats.median_beat import BEAT_LENGTH, MedianBeat
from streamer.dsp.leads import MODELLED_SETS
from streamer.dsp.window_analysis import Morphology
from streamer.features.morphology import measure_morphology, morphology_names

ONSET, J_POINT, T_END = 68.3, 93.6, 171.2


def plain_measures(lead):
    def at(positions):
        return np.interp(positions, np.arange(BEAT_LENGTH), lead)

    def centre(wave):
        return np.average(np.linspace(0, 1, 32), weights=wave**2 + 2000 / 32)

    qrs, stt = at(np.linspace(ONSET, J_POINT, 32)), at(np.linspace(J_POINT, T_END, 32))
    late = {
        pc: at(J_POINT + pc / 100 * (T_END - J_POINT)) for pc in (0, 15, 30, 45, 60, 70, 80, 90)
    }
    q = np.minimum(qrs, 0) * np.clip(1 - np.maximum.accumulate(qrs) / 60, 0, 1)
    height, steps, t_wave = np.ptp(qrs) + 60, np.diff(qrs), stt[10:]
    qrs_rms, stt_rms = np.sqrt(np.mean([qrs**2, stt**2], axis=1))
    return {
        "q_uv": q.min(),
        "q_mean_uv": q.mean(),
        "r_uv": qrs.max(),
        "s_uv": qrs.min(),
        "qrs_mean_uv": qrs.mean(),
        "qrs_path_uv": np.abs(steps).sum(),
        "q_ms": np.minimum(-q / 40, 1).mean() * 4 * (J_POINT - ONSET),
        "q_ratio": q.min() / height,
        "r_ratio": qrs.max() / height,
        "qrs_log_height": np.log(height),
        "qrs_path_ratio": np.abs(steps).sum() / height,
        "qrs_bend_ratio": np.abs(np.diff(steps)).sum() / height,
        "qrs_rise_ratio": steps.max() / height,
        "qrs_fall_ratio": steps.min() / height,
        "r_centre": centre(np.maximum(qrs, 0)),
        **{f"qrs_{ms}ms_uv": at(ONSET + ms / 4) for ms in (12, 20, 28, 36, 44, 52, 64, 80)},
        **{f"qrs_{ms}ms_form": at(ONSET + ms / 4) / (qrs_rms + 30) for ms in range(8, 97, 8)},
        "st_ratio": np.arcsinh(20 * late[15] / height),
        "st_slope": np.arcsinh((late[30] - late[0]) / 30),
        "t_max_uv": t_wave.max(),
        "t_min_uv": t_wave.min(),
        "t_max_ratio": np.arcsinh(10 * t_wave.max() / height),
        "t_min_ratio": np.arcsinh(10 * t_wave.min() / height),
        "t_log_height": np.log(stt_rms + 20),
        "t_centre": centre(stt),
        **{f"stt_{pc}pc_uv": uv for pc, uv in late.items()},
        **{f"stt_{pc}pc_form": uv / (stt_rms + 25) for pc, uv in late.items()},
    }


@pytest.mark.parametrize("seed", range(5))
def test_each_name_has_the_value_of_its_formula(seed):
    limb = MODELLED_SETS[2]
    leads = ("other", *limb.leads[::-1])
    signal = np.random.default_rng(seed).normal(0, 60, (7, BEAT_LENGTH)).cumsum(axis=1)
    signal -= signal[:, 68:69]
    beat = MedianBeat(signal, Waves(ONSET, J_POINT, T_END), np.arange(5), 0.729, np.zeros(7))
    expected = {"qrs_ms": 4 * (J_POINT - ONSET), "qtc_ms": 4 * (T_END - ONSET) / 0.9} | {
        f"{lead}_{name}": value
        for lead in limb.leads
        for name, value in plain_measures(signal[leads.index(lead)]).items()
    }
    values = measure_morphology(Morphology(leads, beat, signal), limb)
    measured = dict(zip(morphology_names(limb), values, strict=True))
    assert measured == pytest.approx(expected, rel=1e-4, abs=1e-3)
