"""Doing a job. The main process imports this, so the analysis is loaded only when it is called."""

from streamer.archive.reader import StayReader
from streamer.archive.storage import open_storage
from streamer.service.backfill.jobs import Job, LateSignalJob, Outcome, Surroundings, SymptomJob


def do_job(job: Job, around: Surroundings) -> Outcome:
    """Raises `ArchiveError`."""
    from streamer.service.backfill.replay import Replay
    from streamer.service.backfill.symptom_strips import make_strips

    storage = open_storage(around.location)
    reader = StayReader(storage, around.device, job.stay, around.unwritten, around.since)
    if isinstance(job, SymptomJob):
        return make_strips(job, around, reader)
    assert isinstance(job, LateSignalJob)
    return Replay(job, around, reader).run()
