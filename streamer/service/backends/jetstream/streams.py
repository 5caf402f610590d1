"""The cluster's streams. The first instance creates them. Later ones only add new topics."""

import logging
import time
from dataclasses import dataclass
from typing import Any

from streamer.protocol.events import DAY_S, parse_time
from streamer.service.backends.jetstream.client import (
    NAME_IN_USE,
    NO_STREAM,
    ApiError,
    JetStream,
)
from streamer.service.config import Cluster, ServiceConfig
from streamer.service.errors import StartupError
from streamer.service.messages import INBOUND_CHANNELS

_log = logging.getLogger(__name__)

FORMAT = 1
"""Covers the subjects, the partition function, and the payloads of every stream. Each part of a
checkpoint has a version of its own."""

LOG_AGE_S = DAY_S
HEARTBEAT_TTL_S = 6.0
"""An instance whose last heartbeat is this old counts as dead."""

_DEFAULT_PARTITIONS = 64
_DEDUPLICATION_S = 120.0
_NEW_LOG_S = 120.0


@dataclass(frozen=True)
class Layout:
    """What an instance must know about the streams. `epoch` changes if they are created anew."""

    partitions: int
    epoch: str
    is_log_new: bool


async def ensure_streams(js: JetStream, config: ServiceConfig, cluster: Cluster) -> Layout:
    """Create any missing streams. Raises `StartupError` for streams that cannot be used."""
    names, is_clustered = js.names, bool(js.client._server_info.get("cluster"))
    replicas = cluster.replicas or (3 if is_clustered else 1)

    async def ensure(stream: str, partitions: int, age_s: float = 0, **settings: object) -> Any:
        wanted = {
            "name": names.stream(stream),
            "subjects": [names.subject(stream, ">")],
            "num_replicas": replicas,
            "allow_direct": True,
            "max_age": round(age_s * 1e9),
            "duplicate_window": round(min(_DEDUPLICATION_S, age_s or _DEDUPLICATION_S) * 1e9),
            "metadata": {"format": str(FORMAT), "partitions": str(partitions)},
        }
        return await _ensure(js, stream, wanted | settings)

    count = cluster.partitions or _DEFAULT_PARTITIONS
    state = await ensure("state", count, max_msgs_per_subject=1, allow_msg_ttl=True)
    count = _partitions(state)
    if cluster.partitions not in (None, count):
        raise StartupError(
            f"this cluster has {count} partitions, which cannot change: leave out --partitions"
        )
    keep_s = max(1.0, min(config.keep_days, 36_500) * DAY_S)
    await ensure("members", count, HEARTBEAT_TTL_S, max_msgs_per_subject=1)
    for stream in ("history", "alerts", "notes"):
        await ensure(stream, count, keep_s, max_msgs=config.keep_rows)
    for stream in ("strips", "technical_strips"):
        await ensure(stream, count, keep_s, max_msgs=config.keep_strips, max_msgs_per_subject=1)
    await ensure("audit", count, deny_delete=True, deny_purge=True)
    await ensure("stays", count)
    await ensure("values", count, max_msgs_per_subject=1, allow_msg_ttl=True)
    shard = f"{{{{partition({count},1)}}}}"
    log = await ensure(
        "log",
        count,
        LOG_AGE_S,
        subjects=[*map(names.published, INBOUND_CHANNELS), names.subject("log", ">")],
        subject_transform={
            "src": names.published("*"),
            "dest": names.subject("log", shard, "{{wildcard(1)}}", "{{wildcard(2)}}"),
        },
        # If the log is ever created anew, its entries must come after those in the checkpoints.
        first_seq=int(time.time()) * 10**6,
    )
    if _partitions(log) != count:
        raise StartupError(
            f"{names.stream('log')} and {names.stream('state')} do not belong together"
        )
    await _add_topics(js, log["config"])
    is_log_new = parse_time(log["ts"]) - parse_time(log["created"]) < _NEW_LOG_S
    return Layout(count, f"{round(parse_time(state['created'])):x}", is_log_new)


async def _add_topics(js: JetStream, log: dict[str, Any]) -> None:
    """Make a log that an earlier version has created take the topics that are new since."""
    new = [
        each for each in map(js.names.published, INBOUND_CHANNELS) if each not in log["subjects"]
    ]
    try:
        if new:
            await js.api("STREAM.UPDATE", "log", log | {"subjects": [*log["subjects"], *new]})
    except ApiError as error:
        _log.error("the log cannot be made to take %s: %s", ", ".join(new), error)


async def _ensure(js: JetStream, stream: str, wanted: dict[str, Any]) -> Any:
    try:
        info = await js.api("STREAM.INFO", stream)
    except ApiError as error:
        if error.code != NO_STREAM:
            raise
        info = await _create(js, stream, wanted)
    found = info["config"].get("metadata", {}).get("format")
    if found != str(FORMAT):
        kind = f"has format {found}" if found else "was made by something else"
        raise StartupError(f"the stream {wanted['name']} {kind}; this version reads {FORMAT}")
    return info


async def _create(js: JetStream, stream: str, wanted: dict[str, Any]) -> Any:
    try:
        info = await js.api("STREAM.CREATE", stream, wanted)
    except ApiError as error:
        if error.code == NAME_IN_USE:  # another instance was quicker
            return await js.api("STREAM.INFO", stream)
        error.args = (f"cannot create the stream {wanted['name']}: {error}",)
        raise
    _log.info("created the stream %s, with %d replica(s)", wanted["name"], wanted["num_replicas"])
    return info


def _partitions(info: Any) -> int:
    return int(info["config"]["metadata"]["partitions"])
