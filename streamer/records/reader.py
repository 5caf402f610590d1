"""The extension point for file formats.

To add a format, write a `Reader` in `formats/` and list it in `formats.READERS`. A reader only
describes what the file holds. Choosing the ECG channels, naming the leads, converting to
microvolts and explaining errors happen once for all formats, in `conversion.py` and `opening.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import ClassVar

from streamer.records.recording import Hints, Recording, Samples

HEAD_BYTES = 4096


@dataclass(frozen=True)
class Head:
    """A file's path and its first `HEAD_BYTES` bytes, from which readers recognise it."""

    path: Path
    data: bytes

    @classmethod
    def of(cls, path: Path) -> "Head":
        with path.open("rb") as file:
            return cls(path, file.read(HEAD_BYTES))

    @property
    def suffix(self) -> str:
        """The file name's extension in lower case, such as `.csv`."""
        return self.path.suffix.lower()


@dataclass(frozen=True, kw_only=True)
class Channel:
    """One signal in a file, which need not be an ECG.

    A stored value is `value / gain * uv_per_unit` microvolts. `units.microvolts_per` gives
    `uv_per_unit` for the name of a unit. If it is None, the unit is inferred from the signal,
    unless the file says that the values are a converter's counts: then set `is_counts`.

    `--gain` replaces both factors, so `value` should be the number as the file stores it. A reader
    that yields something else gives the size of one stored step in it as `step`.
    """

    label: str
    fs_hz: float
    n_samples: int
    uv_per_unit: float | None = None
    gain: float = 1.0
    step: float = 1.0
    is_counts: bool = False
    highpass_hz: float | None = None


@dataclass(frozen=True, kw_only=True)
class Contents:
    """What a reader found in a file, with labels and values as the file has them."""

    channels: Sequence[Channel]
    read: Callable[[list[int]], Iterator[Samples]]
    """Yields the channels at the given positions from the start, as (samples, channels) pieces
    with NaN for a missing sample. It is only asked for channels of one sampling rate."""
    mostly_ecg: bool = True
    """Whether a channel with an unfamiliar label is probably an ECG too. If not, such channels
    are used only when no label names an ECG."""
    declared_samples: int | None = None
    """The length that the header gives. The user is warned if the channels are shorter."""
    excerpt: Samples | None = None
    """(samples, all channels) from which to infer a missing unit, if the first piece that `read`
    yields may be too short for that."""
    start_time_us: int | None = None
    start: datetime | None = None
    """In place of `start_time_us`: the start as a date, with its time zone if the file has one."""
    has_lost_packets: bool = False
    """Whether its times skip, so that missing samples are lost ones and no fault of the leads."""
    notes: Sequence[str] = ()
    """Warnings for the user."""


class Reader(ABC):
    """Recognises and opens the files of one format."""

    name: ClassVar[str]
    """The format's name, for the list that the user sees when no reader knows a file."""
    optional_suffix: ClassVar[str] = ""
    """An extension that users may leave off the file's name."""
    is_zip: ClassVar[bool] = False
    """Whether its files may be zip archives. Other readers are asked only about what is in one."""

    @abstractmethod
    def recognises(self, head: Head) -> bool:
        """Tell whether this reader should open the file."""

    @abstractmethod
    def open(self, path: Path, hints: Hints) -> Contents | Recording:
        """Describe the file. Import slow libraries here, so that other formats do not wait.

        Most readers can ignore `hints`, which are applied to the `Contents` afterwards. A format
        that only joins other recordings returns the finished `Recording` instead.

        Raise `RecordError` for a known cause, and never quote the file's text in it, which may
        name a patient. Any other exception is reported as a damaged file.
        """
