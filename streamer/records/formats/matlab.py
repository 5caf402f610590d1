from pathlib import Path

from streamer.records.reader import Contents, Head, Reader
from streamer.records.recording import Hints


class MatReader(Reader):
    name = "MATLAB"

    def recognises(self, head: Head) -> bool:
        return False

    def open(self, path: Path, hints: Hints) -> Contents:
        raise NotImplementedError
