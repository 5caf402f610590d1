"""A process for slow work that nobody's monitoring waits for: backfill, reports and overviews.

It calls each function that it is sent. Its one argument is not used.
"""

import logging
import os
import pickle
import sys
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from streamer.archive.errors import ArchiveError, SpanError
from streamer.service.errors import BackgroundFailure
from streamer.service.worker.process import encode_reply, serve_pipes
from streamer.service.worker.work import Returned

_NICENESS = 10  # a tenth of a busy core, so that a loaded service still gets this done in the end


def _serve(requests: BinaryIO, replies: BinaryIO) -> None:
    while True:
        function = pickle.load(requests)
        try:
            reply = Returned(function())
        except (ArchiveError, SpanError) as error:
            reply = Returned(error=error)
        except Exception as error:
            logging.exception("a background job failed")
            reply = Returned(error=BackgroundFailure(type(error).__name__))
        replies.write(encode_reply(reply))
        replies.flush()
        _lower_priority()  # only now, because the first call also has to load the libraries


def _lower_priority() -> None:
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, 0, _NICENESS)
    if sys.platform == "linux":  # which may share the CPU out by session first
        with suppress(OSError):
            Path("/proc/self/autogroup").write_text(str(_NICENESS))


if __name__ == "__main__":
    serve_pipes(_serve)
