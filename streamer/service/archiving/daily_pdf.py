"""Making the PDF of one day of a stay, for the FHIR sink."""

import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from functools import partial

from streamer.archive.spans import Span
from streamer.dsp.windows import WINDOW_S
from streamer.fhir.reports import DailyPdf
from streamer.reports.pdf import pdf_report
from streamer.service.archiving.background import BackgroundProcess
from streamer.service.archiving.stay_loader import StayLoader
from streamer.service.archiving.stay_records import StoredStay
from streamer.service.worker.archiving.requests import DeviceSnapshot

_ALERT_S = 0.001  # a span leaves out what happens exactly at its end


@dataclass(frozen=True)
class DailyPdfMaker:
    loader: StayLoader
    snapshot: Callable[[str], Awaitable[DeviceSnapshot]]
    process: BackgroundProcess

    async def make(self, device: str, stay: int, from_s: float, to_s: float) -> DailyPdf | None:
        """Return None if nothing is kept between these Unix times."""
        stored = self.loader.open(device, stay, Span(from_s, to_s), await self.snapshot(device))
        if stored is None:
            return None
        stored = await self.loader.with_results(stored)
        await self.loader.add_alerts(stored)
        return await self.process.call(partial(_pdf_of_day, stored))


def _pdf_of_day(stored: StoredStay) -> DailyPdf | None:
    """The report leaves out the hours before the stay's first signal, and after its last."""
    oldest, newest = (next(stored.messages(newest_first), None) for newest_first in (False, True))
    times_s = [oldest.clock_s - WINDOW_S, newest.clock_s] if oldest and newest else []
    times_s += [each.clock_s + late_s for each in stored.alerts() for late_s in (0, _ALERT_S)]
    if not times_s:
        return None
    times_s += stored.extent() or ()
    span = Span(max(stored.from_s, min(times_s)), min(stored.to_s, max(times_s)))
    if span.to_s <= span.from_s:
        return None
    return DailyPdf(pdf_report(replace(stored, span=span)), span.from_s, span.to_s, time.time())
