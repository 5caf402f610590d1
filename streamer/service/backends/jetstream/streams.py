"""The cluster's streams. The first instance creates them, and nobody changes one that exists."""

import logging
import time
from dataclasses import dataclass
from typing import Any

from streamer.service.backends.jetstream.client import (
    NAME_IN_USE,
    NO_STREAM,
    JetStream,
    Refusal,
    unix_time,
)
from streamer.service.config import Cluster, ServiceConfig
from streamer.service.errors import StartupError
from streamer.service.messages import INBOUND_CHANNELS
from streamer.service.scheduling.timers import DAY_S

_log = logging.getLogger(__name__)

FORMAT = 1
"""Covers the subjects, the partition function, and the payloads of every stream."""

LOG_AGE_S = DAY_S
MEMBER_S = 6.0
"""An instance whose last heartbeat is this old is gone."""

_DEFAULT_PARTITIONS = 64
_REPEAT_S = 120.0
_NEW_S = 120.0


@dataclass(frozen=True)
class Layout:
    """`born` tells one state stream from a later one of the same name."""

    partitions: int
    born: str
    is_new: bool


async def prepare(js: JetStream, config: ServiceConfig, cluster: Cluster) -> Layout:
    """Create what is absent. Raises `StartupError` for streams that cannot be used."""
    names, is_clustered = js.names, bool(js.client._server_info.get("cluster"))
    replicas = cluster.replicas or (3 if is_clustered else 1)

    async def ensure(job: str, partitions: int, age_s: float = 0, **settings: object) -> Any:
        wanted = {
            "name": names.stream(job),
            "subjects": [names.subject(job, ">")],
            "num_replicas": replicas,
            "allow_direct": True,
            "max_age": round(age_s * 1e9),
            "duplicate_window": round(min(_REPEAT_S, age_s or _REPEAT_S) * 1e9),
            "metadata": {"format": str(FORMAT), "partitions": str(partitions)},
        }
        return await _ensure(js, job, wanted | settings)

    count = cluster.partitions or _DEFAULT_PARTITIONS
    state = await ensure("state", count, max_msgs_per_subject=1, allow_msg_ttl=True)
    count = _partitions(state)
    if cluster.partitions not in (None, count):
        raise StartupError(f"this cluster has {count} partitions for good: leave out --partitions")
    keep_s = max(1.0, min(config.keep_days, 36_500) * DAY_S)
    await ensure("members", count, MEMBER_S, max_msgs_per_subject=1)
    for job in ("history", "alerts"):
        await ensure(job, count, keep_s, max_msgs=config.keep_rows)
    for job in ("strips", "technical_strips"):
        await ensure(job, count, keep_s, max_msgs=config.keep_strips, max_msgs_per_subject=1)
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
        # If the log is ever made anew, its entries must come after those that the state has seen.
        first_seq=int(time.time()) * 10**6,
    )
    if _partitions(log) != count:
        raise StartupError(
            f"{names.stream('log')} and {names.stream('state')} do not belong together"
        )
    is_new = unix_time(log["ts"]) - unix_time(log["created"]) < _NEW_S
    return Layout(count, f"{round(unix_time(state['created'])):x}", is_new)


async def _ensure(js: JetStream, job: str, wanted: dict[str, Any]) -> Any:
    try:
        info = await js.ask("STREAM.INFO", job)
    except Refusal as refusal:
        if refusal.code != NO_STREAM:
            raise
        info = await _create(js, job, wanted)
    found = info["config"].get("metadata", {}).get("format")
    if found != str(FORMAT):
        kind = f"has format {found}" if found else "was made by something else"
        raise StartupError(f"the stream {wanted['name']} {kind}; this version reads {FORMAT}")
    return info


async def _create(js: JetStream, job: str, wanted: dict[str, Any]) -> Any:
    try:
        info = await js.ask("STREAM.CREATE", job, wanted)
    except Refusal as refusal:
        if refusal.code == NAME_IN_USE:  # another instance was quicker
            return await js.ask("STREAM.INFO", job)
        refusal.args = (f"cannot create the stream {wanted['name']}: {refusal}",)
        raise
    _log.info("created the stream %s, with %d replica(s)", wanted["name"], wanted["num_replicas"])
    return info


def _partitions(info: Any) -> int:
    return int(info["config"]["metadata"]["partitions"])
