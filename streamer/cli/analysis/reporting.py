"""The file of `analyze --report`: a PDF if its name says so, and otherwise HTML."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryFile

from streamer.cli.analysis.recorded_stay import RecordedStay
from streamer.cli.analysis.summary import Digest, headline
from streamer.monitor.monitor import Monitor
from streamer.protocol.control import Profile
from streamer.protocol.events import Event
from streamer.records.recording import Recording
from streamer.reports.words import code_words
from streamer.views.highlights import Highlights
from streamer.web.report import Report


def open_report(path: Path) -> "ReportFile":
    """Raises `ValueError` at once if the path is unusable, so that a long analysis does not end in
    that error."""
    try:
        if path.is_dir():
            raise ValueError(f"--report {path} is a folder: give a file, such as report.html")
        if path.exists() and path.suffix.lower() not in (".html", ".htm", ".pdf"):
            raise ValueError(f"--report would overwrite {path}, which is no .html or .pdf file")
        TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise _unwritable(path, error) from None
    return _PdfFile(path) if path.suffix.lower() == ".pdf" else _HtmlFile(path)


class ReportFile(ABC):
    """A report on several recordings, and its path."""

    def __init__(self, path: Path) -> None:
        self._path = path

    @abstractmethod
    def follow(
        self, recording: Recording, monitor: Monitor, events: Iterable[Event], profile: Profile
    ) -> Iterator[Event]:
        """Pass on the events that `monitor` has yet to give, then add the recording's part."""

    @abstractmethod
    def add_failure(self, text: str) -> None:
        """Name an input that could not be analysed."""

    @abstractmethod
    def _render(self) -> bytes | None:
        """Return the file's content, or None if it would hold no recording."""

    def write(self) -> None:
        """Write the report. An earlier file is replaced only once the new one is complete."""
        if (content := self._render()) is None:
            return
        try:
            with NamedTemporaryFile(dir=self._path.parent, delete=False) as file:
                draft = Path(file.name)
            try:
                draft.write_bytes(content)
                draft.replace(self._path)
            finally:
                draft.unlink(missing_ok=True)
        except OSError as error:
            raise _unwritable(self._path, error) from None


class _HtmlFile(ReportFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._report = Report()

    def follow(
        self, recording: Recording, monitor: Monitor, events: Iterable[Event], profile: Profile
    ) -> Iterator[Event]:
        highlights, digest = Highlights(monitor, recording.duration_s), Digest()
        for event in events:
            digest.add(event)
            yield event
        lines = [("Recording", headline(recording)), *digest.describe(code_words)]
        lines += [("Warning", note) for note in recording.notes]
        self._report.add(recording.name, lines, highlights, profile)

    def add_failure(self, text: str) -> None:
        self._report.add_failure(text)

    def _render(self) -> bytes | None:
        return self._report.render().encode() if self._report else None


class _PdfFile(ReportFile):
    def __init__(self, path: Path) -> None:
        from streamer.reports.pages.document import PdfDocument  # ReportLab is slow to import

        super().__init__(path)
        self._document = PdfDocument()

    def follow(
        self, recording: Recording, monitor: Monitor, events: Iterable[Event], profile: Profile
    ) -> Iterator[Event]:
        with TemporaryFile("w+", encoding="ascii") as spool:
            stay = RecordedStay(recording, profile, spool)
            for event in events:
                stay.add(event)
                yield event
            self._document.add(stay, "Recording", [headline(recording), *recording.notes])

    def add_failure(self, text: str) -> None:
        self._document.add_failure(text)

    def _render(self) -> bytes | None:
        return self._document.render() if self._document else None


def _unwritable(path: Path, error: OSError) -> ValueError:
    return ValueError(f"cannot write the report {path}: {error.strerror}")
