"""The files of `analyze --annotations`: beats, rhythms and ST episodes, as WFDB annotations."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import Any

import numpy as np

from streamer.monitor.detectors.st_episode import CLEAR_S
from streamer.protocol.alert_kinds import ST_EPISODE
from streamer.protocol.events import Alert, Event, Result
from streamer.records.recording import RecordError, Recording
from streamer.views.rhythm_tally import new_beats

_ANNOTATOR = "ecg"
_FIBRILLATION = "ventricular_fibrillation"
_DANGEROUS = (_FIBRILLATION, "ventricular_tachycardia", "asystole")
_SHORTEST_S = 1.0  # the least time that such a rhythm is given
_RHYTHM_NOTES = {
    "sinus": "(N",
    "atrial_fibrillation": "(AFIB",
    "ventricular_tachycardia": "(VT",
    _FIBRILLATION: "(VF",
    "asystole": "(ASYS",
    "paced": "(P",
    "other": "(OTHER",
    None: "(NOISE",
}


class AnnotationFolder:
    """Writes `<stem>.ecg` for each recording. It checks the folder at once, and raises
    `ValueError` if that is unusable, so that a long analysis does not end in that error."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=folder).close()
        except OSError as error:
            raise ValueError(f"cannot write annotations to {folder}: {error.strerror}") from None

    def follow(
        self, source: Path, recording: Recording, events: Iterable[Event]
    ) -> Iterator[Event]:
        """Pass on the events, and then write their file. Raises `RecordError` if it cannot."""
        path = self._folder / f"{recording.name}.{_ANNOTATOR}"
        if path.resolve() == source.resolve():
            raise RecordError("its annotations would overwrite it: give another folder")
        marks = _Marks(recording)
        for event in events:
            marks.add(event)
            yield event
        try:
            marks.write(path)
        except OSError as error:
            raise RecordError(f"cannot write {path}: {error.strerror}") from None


class _Marks:
    """Collects the time, the symbol and the note of each annotation."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._marks: list[tuple[float, str, str]] = []
        self._last: Result | None = None
        self._last_beat_s = -1.0
        self._changed_s = 0.0  # when the rhythm last changed
        self._st_episode: tuple[str, float] | None = None  # its name in the notes, and its onset

    def add(self, event: Event) -> None:
        if isinstance(event, Result):
            self._add_rhythm(event)
            for r_s, label in new_beats(event, self._last_beat_s):
                self._marks += [(r_s, label, "")] * (event.rhythm != _FIBRILLATION)
                self._last_beat_s = r_s
            self._last = event
        elif isinstance(event, Alert) and event.kind == ST_EPISODE.name:
            self._add_st_episode(event)

    def write(self, path: Path) -> None:
        """An earlier file is replaced only once the new one is complete."""
        import wfdb

        recording = self._recording
        times_s, symbols, notes = zip(*sorted(self._marks, key=lambda m: m[0]), strict=True)
        samples = np.rint(np.array(times_s) * recording.fs_hz).clip(0, recording.n_samples - 1)
        with TemporaryDirectory(dir=path.parent) as folder:  # wfdb accepts only plain names
            wfdb.wrann(
                "draft",
                _ANNOTATOR,
                samples.astype(np.int64) * recording.decimation,
                [*symbols],
                aux_note=[*notes],
                fs=recording.fs_hz * recording.decimation,
                write_dir=folder,
            )
            (Path(folder) / f"draft.{_ANNOTATOR}").replace(path)

    def _add_rhythm(self, result: Result) -> None:
        """A change is placed halfway between the middles of the two windows that differ. But a
        dangerous rhythm names every window that holds any of it, so it ends between their starts.
        """
        last = self._last
        if last and last.rhythm == result.rhythm:
            return
        at_s = (last.start_s + result.end_s) / 2 if last else result.start_s
        if last and last.rhythm in _DANGEROUS and result.rhythm not in _DANGEROUS:
            at_s = max((last.start_s + result.start_s) / 2, self._changed_s + _SHORTEST_S)
        self._changed_s = at_s
        self._marks += [(at_s, "]", "")] * bool(last and last.rhythm == _FIBRILLATION)
        self._marks.append((at_s, "+", _RHYTHM_NOTES[result.rhythm]))
        self._marks += [(at_s, "[", "")] * (result.rhythm == _FIBRILLATION)

    def _add_st_episode(self, alert: Alert) -> None:
        """The notes are those of the European ST-T Database: `(ST0-` opens a depression in the
        first signal, and `ST0-)` closes it."""
        evidence: Any = alert.evidence
        if alert.state == "raised":
            leads = self._recording.leads
            changes_uv = {lead: abs(evidence["st_change_uv"][lead]) for lead in evidence["leads"]}
            signal = max(range(len(leads)), key=lambda i: changes_uv.get(leads[i], 0))
            name, onset_s = f"ST{signal}{'+' if evidence['peak_uv'] > 0 else '-'}", alert.onset_s
            if self._st_episode and self._st_episode[0][-1] == name[-1]:
                return  # the same change has grown
            if self._st_episode:
                onset_s = max(onset_s, self._st_episode[1])
                self._marks.append((onset_s, "s", f"{self._st_episode[0]})"))
            self._marks.append((onset_s, "s", f"({name}"))
            self._st_episode = name, onset_s
        elif alert.state == "cleared" and self._st_episode and "superseded_by" not in evidence:
            end_s = max(self._st_episode[1], alert.at_s - CLEAR_S)
            self._marks.append((end_s, "s", f"{self._st_episode[0]})"))
            self._st_episode = None
