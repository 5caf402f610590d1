"""A worker process: it answers batches of turns on its standard input, and ends with that input.

Its one argument is a file descriptor, in which it notes the entry that it is working on.
"""

import faulthandler
import logging
import os
import pickle
import sys
from contextlib import suppress
from typing import BinaryIO

from streamer.inference.cards import ModelError
from streamer.service.runtime.logs import set_up_logging
from streamer.service.worker.batch import Ward
from streamer.service.worker.process import pack, spare_the_collector, write_mark
from streamer.service.worker.stopwatch import Stopwatch
from streamer.service.worker.warmup import warm_up
from streamer.service.worker.work import Complaint, Reply
from streamer.state import StateError


def _serve(requests: BinaryIO, replies: BinaryIO, mark: int) -> None:
    timer = Stopwatch()

    def answer(reply: Reply | Complaint) -> None:
        write_mark(mark, 0)
        replies.write(pack(reply))
        replies.flush()
        timer.laps.clear()

    settings = pickle.load(requests)
    try:
        warm_up(settings)
    except ModelError as error:
        return answer(Complaint(str(error)))
    ward = Ward(settings, timer, lambda seq: write_mark(mark, seq))
    spare_the_collector()
    answer(Reply([], {}))
    while True:
        try:
            answer(Reply([ward.take(turn) for turn in pickle.load(requests)], timer.laps))
        except StateError as error:
            return answer(Complaint(str(error)))


def _main() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library that prints must not spoil the replies
    faulthandler.enable()
    set_up_logging("bare")
    try:
        with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError), replies:
            _serve(sys.stdin.buffer, replies, int(sys.argv[1]))
    except Exception:
        logging.exception("cannot go on")
        sys.exit(1)


if __name__ == "__main__":
    _main()
