"""A worker process. It answers batches of work items on standard input until that input ends.

Its one argument is the descriptor of the file in which it records its progress.
"""

import pickle
import sys
from functools import partial
from typing import BinaryIO

from streamer.inference.cards import ModelError
from streamer.service.runtime.processes import tune_garbage_collector
from streamer.service.worker.batch import BatchProcessor
from streamer.service.worker.process import encode_reply, serve_pipes, write_progress
from streamer.service.worker.stopwatch import Stopwatch
from streamer.service.worker.warmup import warm_up
from streamer.service.worker.work import BatchResult, Progress, WorkerError
from streamer.state import LaterFormatError


def _serve(requests: BinaryIO, replies: BinaryIO, progress_file: int) -> None:
    timer = Stopwatch()

    def answer(reply: BatchResult | WorkerError) -> None:
        write_progress(progress_file, Progress())
        replies.write(encode_reply(reply))
        replies.flush()
        timer.timings_s.clear()

    settings = pickle.load(requests)
    try:
        warm_up(settings)
    except ModelError as error:
        return answer(WorkerError(str(error)))
    processor = BatchProcessor(settings, timer, partial(write_progress, progress_file))
    tune_garbage_collector()
    answer(BatchResult([], {}))
    while True:
        try:
            results = [processor.process(item) for item in pickle.load(requests)]
        except LaterFormatError as error:
            return answer(WorkerError(str(error)))
        answer(BatchResult.of(results, timer.timings_s))


if __name__ == "__main__":
    serve_pipes(partial(_serve, progress_file=int(sys.argv[1])))
