"""The whole PDF: for each patient a first page, the examples, and the lists."""

from collections.abc import Sequence

from streamer.reports.examples import MOST_SYMPTOMS, choose_examples
from streamer.reports.pages.example_pages import draw_examples
from streamer.reports.pages.front_page import draw_front_page
from streamer.reports.pages.sheet import WIDTH, Sheet
from streamer.reports.pages.tables import draw_table
from streamer.reports.statements import episode_row, symptom_row
from streamer.reports.summary import Summary, summarise
from streamer.reports.survey import Survey
from streamer.reports.tracings import fetch_tracings
from streamer.reports.words import Clock
from streamer.views.stay import StayRecords

_MOST_ROWS, _MOST_TECHNICAL_ROWS = 150, 20
_SYMPTOM_COLUMNS = {
    "Marked at": 36.0,
    "The wearer's words": 154.0,
    "Episodes within a minute": 70.0,
}
_EPISODE_COLUMNS = {"Onset": 36.0, "Alert": 58.0, "Duration": 26.0, "Worst": 70.0, "Remarks": 70.0}


class PdfDocument:
    """Takes the spans of one or more patients, and is then rendered once."""

    def __init__(self) -> None:
        self._sheet = Sheet()
        self._n_parts = 0
        self._failures: list[str] = []

    def __len__(self) -> int:
        return self._n_parts

    def add(self, records: StayRecords, source: str = "Device", notes: Sequence[str] = ()) -> None:
        """Add a span. `source` says what `records.device` names, and `notes` are warnings."""
        clock = Clock(records.is_dated, records.utc_offset_min or 0, records.from_s, records.to_s)
        survey = Survey(records)
        summary, sheet = summarise(survey), self._sheet
        tracings = fetch_tracings(records, choose_examples(survey, clock))
        span = f", {clock.full(clock.from_s)} to {clock.full(clock.to_s)}" * clock.is_dated
        sheet.begin_part(
            f"Patient: {records.patient or 'not named'}",
            f"{source} {records.device}{span}",
            f"Times are {clock.name}.",
        )
        draw_front_page(sheet, summary, clock, list(notes))
        draw_examples(sheet, tracings, clock)
        _draw_symptoms(sheet, summary, clock)
        _draw_episodes(sheet, summary, clock)
        self._n_parts += 1

    def add_failure(self, text: str) -> None:
        """Name an input that could not be analysed. These are listed on the last page."""
        self._failures.append(text)

    def render(self) -> bytes:
        if self._failures:
            self._sheet.begin_part("Not analysed", "", "")
            rows = [[text] for text in self._failures]
            draw_table(
                self._sheet, "Inputs that could not be used", {"File and cause": WIDTH}, rows
            )
        return self._sheet.finish()


def _draw_symptoms(sheet: Sheet, summary: Summary, clock: Clock) -> None:
    symptoms = summary["symptoms"]
    note = f"The first {_MOST_ROWS} of {len(symptoms):,}. " * (len(symptoms) > _MOST_ROWS)
    note += f"The ECG is shown for {MOST_SYMPTOMS} of them." * (len(symptoms) > MOST_SYMPTOMS)
    rows = [symptom_row(symptom, clock) for symptom in symptoms[:_MOST_ROWS]]
    draw_table(sheet, "Symptoms", _SYMPTOM_COLUMNS, rows, note)


def _draw_episodes(sheet: Sheet, summary: Summary, clock: Clock) -> None:
    """Technical alerts have a list of their own, so that they cannot bury the others."""
    for title, is_technical, most in (
        ("Episodes", False, _MOST_ROWS),
        ("Technical alerts", True, _MOST_TECHNICAL_ROWS),
    ):
        found = [e for e in summary["episodes"] if (e["severity"] == "technical") == is_technical]
        found.sort(key=lambda episode: (episode["severity"] != "urgent", -episode["duration_s"]))
        shown = sorted(found[:most], key=lambda episode: episode["clock_s"])
        note = f"The {most} most severe and longest of {len(found):,}." * (len(found) > most)
        rows = [episode_row(episode, clock) for episode in shown]
        draw_table(sheet, title, _EPISODE_COLUMNS, rows, note)
