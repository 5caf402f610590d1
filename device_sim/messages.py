"""What a gateway publishes, and when."""

import json
from dataclasses import dataclass, replace
from typing import Literal

from streamer.protocol.frames import Frame, encode_frame


@dataclass(frozen=True)
class Message:
    """A message to publish at `due_s`. That and a frame's `time_us` are 0 as the signal starts."""

    due_s: float
    channel: Literal["frames", "profile", "commands"]
    body: Frame | dict[str, object]

    @classmethod
    def of(cls, frame: Frame) -> "Message":
        """Return the message of a frame, which is due once its last sample is recorded."""
        return cls(
            (frame.time_us or 0) / 1e6 + len(frame.samples_uv) / frame.fs_hz, "frames", frame
        )

    def encode(self, start_us: int) -> bytes:
        """Return the payload, for a signal that started at the Unix time `start_us`."""
        if not isinstance(body := self.body, Frame):
            return json.dumps(body).encode()
        if body.time_us is not None:
            body = replace(body, time_us=start_us + body.time_us)
        return encode_frame(body)
