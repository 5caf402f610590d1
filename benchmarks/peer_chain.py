"""The chain that a team would assemble from today's libraries. It has no cardiodynamicsgram."""

import warnings

import antropy
import neurokit2
import numpy as np
import pywt
from scipy.ndimage import median_filter

from streamer.dsp.leads import KORS, complete_limb_leads
from streamer.dsp.signal import Floats

FS_HZ = 500


def analyse(window: Floats) -> list[float]:
    """Filter, delineate and take the entropies of a (8, 5000) window of I, II and V1 to V6."""
    clean = np.array([_filter(lead) for lead in window])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _, peaks = neurokit2.ecg_peaks(clean[1], sampling_rate=FS_HZ)
        _, waves = neurokit2.ecg_delineate(clean[1], peaks, sampling_rate=FS_HZ, method="dwt")
    spans = np.array([waves["ECG_R_Offsets"], waves["ECG_T_Offsets"]], dtype=float).T
    segments = [np.arange(int(j), int(end), 2) for j, end in spans if j < end]
    if not segments:  # NeuroKit2 found no ST-T segment
        return []
    points = np.concatenate(segments)
    vcg = KORS.vcg(clean, KORS.sources)
    twelve = complete_limb_leads(KORS.sources, KORS.sources)[1] @ clean
    stand_in = np.gradient(vcg, axis=1)
    values = []
    for series in np.vstack([twelve, vcg, stand_in])[:, points]:
        standard = np.ascontiguousarray(series / series.std())
        values.append(antropy.app_entropy(standard, order=2, tolerance=0.1))
        for scale in (1, 2, 3):
            coarse = standard[: len(standard) // scale * scale].reshape(-1, scale).mean(axis=1)
            values.append(antropy.sample_entropy(coarse, order=2, tolerance=0.1))
    return values


def _filter(lead: Floats) -> Floats:
    level = lead - median_filter(median_filter(lead, int(1.2 * FS_HZ) + 1), int(0.6 * FS_HZ) + 1)
    approximation, *details = pywt.wavedec(level, "coif4", level=4)
    threshold = np.median(np.abs(details[-1])) / 0.6745 * np.sqrt(2 * np.log(len(lead)))
    shrunk = [pywt.threshold(band, threshold, "soft") for band in details]
    return np.asarray(pywt.waverec([approximation, *shrunk], "coif4"))[: len(lead)]
