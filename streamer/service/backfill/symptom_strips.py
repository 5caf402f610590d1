"""The ECG before, at and after a symptom's mark, as the evidence for its alert."""

from streamer.archive.reader import StayReader
from streamer.dsp.windows import WINDOW_S
from streamer.monitor.monitor import Monitor
from streamer.monitor.observation import Observation
from streamer.monitor.observer import Observer
from streamer.protocol.events import Result
from streamer.service.backfill.jobs import (
    Outcome,
    Surroundings,
    SymptomJob,
    strips_range,
)
from streamer.service.backfill.stored_frames import stored_frames
from streamer.views.encoding import View, pack
from streamer.views.recorder import ViewRecorder

_OFFSETS_S = {"before": -WINDOW_S, "onset": 0, "raised": WINDOW_S}  # of each strip from the mark


class _Windows(Observer):
    """Keeps the view of every window, by the time of its middle."""

    def __init__(self, monitor: Monitor) -> None:
        self.recorder = ViewRecorder(monitor)
        self.views: dict[float, View] = {}
        monitor.attach(self)

    def on_window(self, observation: Observation, result: Result, alerts: object) -> None:
        self.views[result.end_s - WINDOW_S / 2] = self.recorder.display.latest()

    def around(self, at_s: float) -> View | None:
        middle_s = min(self.views, key=lambda each: abs(each - at_s), default=None)
        is_inside = middle_s is not None and abs(middle_s - at_s) <= WINDOW_S / 2
        return self.views[middle_s] if is_inside and middle_s is not None else None


def make_strips(job: SymptomJob, around: Surroundings, reader: StayReader) -> Outcome:
    monitor = Monitor(around.device, around.settings)
    monitor.set_profile(job.profile)
    windows = _Windows(monitor)
    first, end = strips_range(job.at_s, job.fs_hz)
    for number, (frame, _) in enumerate(stored_frames(reader, job, first, end)):
        if not number:
            monitor.replay_as(job.session, frame)
        monitor.push(frame)
    monitor.finish()

    views = {name: v for name, s in _OFFSETS_S.items() if (v := windows.around(job.at_s + s))}
    if not views:
        return Outcome(job=job)
    main = views.get("onset") or next(iter(views.values()))
    evidence = main | {
        "strips": {name: view["strips"]["latest"] for name, view in views.items()},
        "onset_clock_s": job.at_s,
        "profile": windows.recorder.view()["profile"],
        "alert": job.alert.to_dict(),
    }
    return Outcome(job=job, strips=pack(evidence))
