"""The figure of one window."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamer.dsp.signal import FS_HZ, Floats
from streamer.protocol.events import Result

_LEAST_SPACING_UV = 500.0


def draw_window(
    result: Result, leads: Sequence[str], signal_uv: Floats, loops: tuple[Floats, Floats] | None
) -> Figure:
    """`signal_uv` is (samples, leads). `loops` are the ST-T loop and the cardiodynamicsgram."""
    figure = Figure(figsize=(13 if loops else 10, max(6, 0.6 * len(leads))), layout="constrained")
    grid = figure.add_gridspec(2, 3)
    _draw_ecg(figure.add_subplot(grid[:, :2] if loops else grid[:, :]), result, leads, signal_uv)
    titles = "ST-T loop, µV", "Cardiodynamicsgram, µV a sample"
    for row, (title, points) in enumerate(zip(titles, loops or (), strict=False)):
        axes = figure.add_subplot(grid[row, 2], projection="3d")
        axes.plot(*points.T, ".", markersize=2)
        axes.set(title=title, xlabel="X", ylabel="Y", zlabel="Z")
    verdict = ", ".join(result.quality.reasons) if result.score is None else f"{result.score:.2f}"
    figure.suptitle(f"Rhythm: {result.rhythm or 'unknown'}. Score: {verdict}.".replace("_", " "))
    return figure


def _draw_ecg(axes: Axes, result: Result, leads: Sequence[str], signal_uv: Floats) -> None:
    time_s = result.start_s + np.arange(len(signal_uv)) / FS_HZ
    spacing_uv = _LEAST_SPACING_UV * (1 + np.median(np.ptp(signal_uv, axis=0)) // _LEAST_SPACING_UV)
    levels_uv = -spacing_uv * np.arange(len(leads))
    axes.plot(time_s, signal_uv + levels_uv, color="black", linewidth=0.6)
    axes.set_yticks(levels_uv, leads, parse_math=False)
    axes.set(xlabel="Time, s", xlim=(result.start_s, result.end_s))
    axes.set_ylabel(f"Leads are {spacing_uv:.0f} µV apart. ST-T segments are shaded.")
    beats = result.beats
    for r_s, j_s, end_s, label in zip(
        beats.r_s, beats.j_s, beats.t_end_s, beats.label, strict=True
    ):
        axes.text(r_s, 1.005, label, ha="center", transform=axes.get_xaxis_transform())
        if j_s is not None and end_s is not None:
            axes.axvspan(j_s, end_s, color="tab:blue", alpha=0.12, linewidth=0)
