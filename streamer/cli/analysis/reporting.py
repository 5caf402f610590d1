"""The file of `analyze --report`."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryFile

from streamer.cli.analysis.summary import Digest, headline
from streamer.monitor.monitor import Monitor
from streamer.protocol.control import Profile
from streamer.protocol.events import Event
from streamer.records.recording import Recording
from streamer.views.highlights import Highlights
from streamer.web.report import Report


class ReportFile:
    """A report and its path. It checks the path at once, and raises `ValueError` if that is
    unusable, so that a long analysis does not end in that error."""

    def __init__(self, path: Path) -> None:
        self.report = Report()
        self._path = path
        try:
            if path.is_dir():
                raise ValueError(f"--report {path} is a folder: give a file, such as report.html")
            if path.exists() and path.suffix.lower() not in (".html", ".htm"):
                raise ValueError(f"--report would overwrite {path}, which is no .html file")
            TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise self._unwritable(error) from None

    def follow(
        self, recording: Recording, monitor: Monitor, events: Iterable[Event], profile: Profile
    ) -> Iterator[Event]:
        """Pass on the events that `monitor` has yet to give, then add the recording's section."""
        highlights, digest = Highlights(monitor, recording.duration_s), Digest()
        for event in events:
            digest.add(event)
            yield event
        lines = [("Recording", headline(recording)), *digest.describe()]
        lines += [("Warning", note) for note in recording.notes]
        self.report.add(recording.name, lines, highlights, profile)

    def write(self) -> None:
        """Write the report. An earlier file is replaced only once the new one is complete."""
        if not self.report:
            return
        try:
            with NamedTemporaryFile(dir=self._path.parent, delete=False) as file:
                draft = Path(file.name)
            try:
                draft.write_text(self.report.render(), encoding="utf-8", newline="")
                draft.replace(self._path)
            finally:
                draft.unlink(missing_ok=True)
        except OSError as error:
            raise self._unwritable(error) from None

    def _unwritable(self, error: OSError) -> ValueError:
        return ValueError(f"cannot write the report {self._path}: {error.strerror}")
