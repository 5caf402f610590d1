"""Workers that analyse nothing, so that two cores can show what the main process carries.

`record` runs a real worker's code on one simulated patient. A worker that imports this module then
answers with those results, statuses, checkpoints and archive files, as often as a real one would.
"""

import os
import pickle
import sys
from collections import defaultdict
from contextlib import nullcontext
from pathlib import Path

import msgpack
from msgspec.structs import replace

from streamer.archive.names import ArchiveFile, FileName
from streamer.service.messages import Entry
from streamer.service.worker.archiving.requests import ArchiveReply, ArchiveWork
from streamer.service.worker.checkpoint_times import INTERVAL_S
from streamer.service.worker.work import Count, NextWindow, WorkItem, WorkResult

VARIABLE = "STAND_IN_RECORDING"
FS_HZ, HOP_S, FIRST_WINDOW_S = 500, 5, 12
PERIOD_S = round(INTERVAL_S)
RECORDED = "recorded"


def record(payloads, path):
    """Analyse two periods of 1 s frames, and keep the last window, files and checkpoint."""
    from streamer import Settings
    from streamer.service.worker.batch import BatchProcessor

    stages, files = [], []
    processor = BatchProcessor(Settings(), lambda stage: stages.append(stage) or nullcontext())

    def process(*entries, wants_checkpoint=False, **archive):
        work = ArchiveWork(1.8e9 + second, **archive)
        item = WorkItem(
            device=RECORDED, entries=[*entries], wants_checkpoint=wants_checkpoint, archive=work
        )
        result = processor.process(item)
        files.extend(result.archive.files)
        return result

    since_window = 0
    for second, payload in enumerate(payloads, 1):
        if second % PERIOD_S == 1:
            files.clear()
        if (result := process(Entry(second, RECORDED, "frames", 1.8e9 + second, payload))).messages:
            window, window_stages, since_window = result, stages[since_window:], len(stages)
        if second % PERIOD_S == 0:
            process(closing="all")
            written = tuple(file.key for file in files)
            checkpoint = process(wants_checkpoint=True, written=written).checkpoint
    path.write_bytes(pickle.dumps((window, window_stages, checkpoint, files)))
    return len(window.messages[0].payload), len(checkpoint), [len(each.content) for each in files]


def stand_in():
    from streamer.service.worker import batch, warmup

    window, stages, checkpoint, files = pickle.loads(Path(os.environ[VARIABLE]).read_bytes())
    names = [(FileName.parse(key), content) for key, content in files]
    signal_s, last_frames = defaultdict(int), defaultdict(int)

    def process(processor, item):
        device, done = item.device, item.entries[-1].seq if item.entries else item.done
        result = WorkResult(device=device, done=done)
        for entry in item.entries:
            if entry.kind != "frames":
                continue
            end_s = signal_s[device] = msgpack.unpackb(entry.payload)["index"] // FS_HZ + 1
            last_frames[device] = entry.seq
            result.counts.append(Count("frames", "accepted"))
            if end_s >= FIRST_WINDOW_S and (end_s - FIRST_WINDOW_S) % HOP_S == 0:
                result.messages.append(window.messages[0]._replace(device=device, cause=entry.seq))
                result.counts.append(Count("windows", "ok"))
                for stage in stages:
                    with processor._timer(stage):
                        pass
        if result.messages or not item.done:
            result.status = window.status
        if result.messages:
            window_s = signal_s[device] + HOP_S - (signal_s[device] - FIRST_WINDOW_S) % HOP_S
            result.next_window = NextWindow(signal_s[device] * FS_HZ, window_s * FS_HZ - 1, 12)
        result.summary = replace(window.summary, device=device, last_frame=last_frames[device])
        result.checkpoint = checkpoint if item.wants_checkpoint else None
        closed = [
            ArchiveFile(name._replace(device=device, end_s=signal_s[device]).key, content)
            for name, content in (names if item.archive.closing == "due" else ())
        ]
        result.archive = ArchiveReply(closed, None, 0.0, 0.0)
        return result

    batch.BatchProcessor.process, warmup.warm_up = process, lambda _: None


if "streamer.service.worker" in sys.orig_argv:
    stand_in()
