"""Converting monitor formats 1 and 2 into version 1 of each tagged state.

The keys that are read here are attribute names as those formats stored them, and the tags that
are written stay at version 1 for ever: `streamer.state.upgrades` takes them on from there. So
nothing here follows a rename, or a new version, of a component.
"""

from typing import Any

import msgpack
import numpy as np

from streamer.monitor.state.attribute_dump import read_dump
from streamer.state import Document

_Attributes = dict[str, Any]


def convert_monitor(body: bytes, version: int) -> Document:
    header, dumped = msgpack.unpackb(body, unicode_errors="surrogatepass")
    old = read_dump(dumped, {"settings": None, "timer": None})
    if version == 1:
        _upgrade_from_format_1(old)
    alerts = old["_alerts"]
    return {
        "tag": "monitor/1",
        "device": header["device"],
        "settings": header["settings"],
        "alerts": take("alert_tracker/1", alerts, "muted", "_open", last_raised="_latest"),
        "session": old["_session"] and _session(old["_session"]),
        "finished_sessions": old["_finished"],
        "last_time": take("signal_time/1", old["_now"], "session", "at_s", "time"),
        "duplicates": old["_duplicates"],
        "patient": _patient(old["_wearer"]),
    }


def take(tag: str, old: _Attributes, *kept: str, **renamed: str) -> Document:
    """Return a document of some attributes. Those `kept` only lose their leading underscore."""
    names = {name.lstrip("_"): name for name in kept} | renamed
    return {"tag": tag, **{new: old[name] for new, name in names.items()}}


def convert_median_beat(old: _Attributes) -> Document:
    waves = take("waves/1", old["waves"], "qrs_onset", "j_point", "t_end")
    return take("median_beat/1", old, "signal", "members", "rr_s", "scatter_uv") | {"waves": waves}


def _upgrade_from_format_1(old: _Attributes) -> None:
    """Format 1 has no explainer, and its moving medians hold every sample, not every third."""
    nothing_yet = {"_model": 0, "_amplitudes_uv": np.empty(0), "_drivers": (), "_repeats_left": 0}
    old["_wearer"]["explainer"] = nothing_yet
    if old["_session"]:
        estimator = old["_session"]["_cutter"]["_filters"]["_estimator"]
        for median in estimator["_medians"]:
            median["_input"] = median["_input"][:, ::3]
        estimator.update(_skip=0, _last=estimator["_medians"][0]["_input"][:, :0])


def _session(old: _Attributes) -> Document:
    cutter = old["_cutter"]
    own = "name", "_fs_hz", "_leads", "hop_s", "highpass_hz", "_received", "_origin_us"
    times_s = "_ends_s", "_rr_s", "_last_beat_s", "_trusted_to_s", "_seen_to_s"
    signal = "_number", "_raw", "_gaps", "_filtered_to", "_denoised", "_baseline"
    places = {"raw_from": "_first", "raw_to": "_end", "output_from": "_first_output"}
    order = {"next_index": "_next", "final_index": "_last_index"}
    return take("session/1", old, *own, "_window_end_s") | {
        "reorder_buffer": take("reorder_buffer/1", old["sequencer"], "_held", "_gaps", **order),
        "segments": take("segment_cutter/1", old["segments"], "_number", *times_s),
        "windows": take("window_cutter/1", cutter, *signal, **places)
        | {"filters": _filters(cutter["_filters"])},
    }


def _filters(old: _Attributes) -> Document:
    wavelet, estimator, resampler = old["_denoiser"], old["_estimator"], old["_resampler"]
    held = {"held": "_input", "has_started": "_started"}
    levels = [
        take("wavelet_level/1", level, "_approximation", "_details", "analysed", held="_input")
        for level in wavelet["_levels"]
    ]
    denoiser = "_recent", "_finest", "_thresholds", "_first_group", "_received", "_produced"
    return take("filter_chain/1", old, "_denoised", last_sample="_last") | {
        "resampler": take(
            "resampler/1", resampler, "_phase", "_produced", held="_input", held_from="_first"
        ),
        "mains": take("mains_remover/1", old["_mains"], **held),
        "denoiser": take("wavelet_denoiser/1", wavelet, *denoiser, has_started="_started")
        | {"levels": levels},
        "estimator": take("baseline_estimator/1", estimator, "_skip", last_median="_last")
        | {"medians": [take("moving_median/1", each, **held) for each in estimator["_medians"]]},
    }


def _patient(old: _Attributes) -> Document:
    histories = {
        lead: take("lead_history/1", history, "envelope_uv", "height_uv", "roughness_uv")
        for lead, history in old["reader"]["_histories"].items()
    }
    explainer = "_model", "_amplitudes_uv", "_drivers", "_repeats_left"
    day = take("hrv_day/1", old["variability"]["_day"], "_span_s", "_segments", "_counts", "_sums")
    return take("patient/1", old, "patient", "profile") | {
        "analyser": take("window_analyser/1", old["reader"], "_is_paced")
        | {"histories": histories},
        "explainer": take("explainer/1", old["explainer"], *explainer),
        "hrv": take("hrv_reporter/1", old["variability"], last_segment="_last") | {"day": day},
        "detectors": _detectors(old),
    }


def _detectors(old: _Attributes) -> Document:
    _, rate, pattern, poor = old["rules"]  # the first, for `no_beats`, remembers nothing
    serial = "_baselines", "_learned", "_learned_s", "_is_open"
    return {
        "st_episode": _st_episode(old["st"]),
        "extreme_rate": take("extreme_rate/1", rate, normal_s="_calm_s"),
        "ischemia_pattern": take("ischemia_pattern/1", pattern) | _debouncer(pattern),
        "poor_signal": take("poor_signal/1", poor, "_poor_s", "_good_s", "_age_s"),
        "serial_change": take("serial_change/1", old["serial"], *serial)
        | _debouncer(old["serial"]),
    }


def _debouncer(owner: _Attributes) -> Document:
    counts = {"positive_s": "_evidence_s", "negative_s": "_calm_s"}
    return {"debouncer": take("debouncer/1", owner["_evidence"], "_unjudged_s", "age_s", **counts)}


def _st_episode(old: _Attributes) -> Document:
    baseline = old["_baseline"]
    marks = "leads", "_onset", "_j_point", "_rate_bpm"
    arrays = "_signal", "_levels_uv", "_qrs_spread_uv", "_drift_uv"
    references = [take("reference/1", each, *marks, *arrays) for each in baseline["_references"]]
    learned = [
        take("window_beat/1", each, "rows") | {"beat": convert_median_beat(each["beat"])}
        for each in baseline["_learned"]
    ]
    runs = {
        lead: [take("st_point/1", point, "at_s", "change_uv", "share") for point in points]
        for lead, points in old["_trails"].items()
    }
    own = take("st_episode/1", old, "_onsets_s", "_clock_s", main_leads="_main", back_s="_calm_s")
    return own | {
        "runs": runs,
        "baseline": take("baseline/1", baseline, "_learned_s", probation_s="_trial_s")
        | {"references": references, "learned": learned},
    }
