"""Making the servers delete the files of the log and the state that may hold an erased patient.

`retained_files` explains the method. Here each partition's owner must take part: the log can be
trimmed only past its checkpoints, and only it may write its state again.
"""

import asyncio
import time
from collections.abc import Mapping
from typing import NamedTuple

from streamer.service.backends.jetstream.client import JetStream
from streamer.service.backends.jetstream.log import trim_log
from streamer.service.errors import ErasureDelayed
from streamer.service.ingest.retained_files import fillers
from streamer.service.store import KeyValues

_KIND, _KEY = "rewriting", "before"
# In these streams the patient's messages are overwritten. Only the Raft logs still have them.
_OVERWRITTEN = ("stays", "alerts", "notes", "strips", "technical_strips")
_POLL_S, _LONGEST_S = 1.0, 120.0


class Limits(NamedTuple):
    """No message up to these sequence numbers is to stay in its stream."""

    log: int = 0
    state: int = 0


async def read_limits(key_values: KeyValues) -> Limits:
    values: Mapping[str, list[int]] = await key_values.read(_KIND)
    return Limits(*values.get(_KEY, ()))


async def rewrite_streams(js: JetStream, key_values: KeyValues, partitions: int) -> None:
    """Ask the owners to pass new limits, and wait for that. Raises `ErasureDelayed`."""
    for stream in _OVERWRITTEN:
        await _fill_last_file(js, stream)
    limits = Limits(*[await _fill_last_file(js, stream) for stream in Limits._fields])
    await key_values.write(_KIND, _KEY, limits)
    deadline = time.monotonic() + _LONGEST_S
    for stream, limit in limits._asdict().items():
        while await _has_any(js, stream, limit):
            if time.monotonic() > deadline:
                raise ErasureDelayed("a partition has no owner, or is behind")
            await asyncio.sleep(_POLL_S)
            await trim_log(js, partitions)
    await key_values.write(_KIND, _KEY, None)


async def _fill_last_file(js: JetStream, stream: str) -> int:
    subject = js.names.subject(stream, "filler")
    for filler in fillers():
        seq = await js.publish(subject, filler)
        # At once, because in a stream that is at its limit, each one pushes out a message.
        await js.api("STREAM.PURGE", stream, {"filter": subject})
    return seq


async def _has_any(js: JetStream, stream: str, limit: int) -> bool:
    state = (await js.api("STREAM.INFO", stream))["state"]
    return bool(state["messages"]) and state["first_seq"] <= limit
