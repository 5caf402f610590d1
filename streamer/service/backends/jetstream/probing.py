"""Noticing within a second or two that an instance's process has ended.

Its heartbeat takes much longer to expire, because a busy or paused instance must be given time. But
when a process ends, its connection closes, and NATS then answers a request to it with "no
responders". So each instance probes the next one, and deletes its heartbeat if it has neither a
connection nor a new heartbeat for `_ABSENT_S`. Any other instance keeps its full time.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from nats import errors
from nats.aio.msg import Msg

from streamer.service.backends.jetstream.client import JetStream

_log = logging.getLogger(__name__)

ANSWERS_PROBES = b"answers probes"
"""A heartbeat's payload. That of version 0.1.0 is empty, and such an instance is left alone."""

_PROBE_S = 0.25
_ABSENT_S = 1.0  # two heartbeats, and much more than a move to another server takes


async def answer_probes(js: JetStream, me: str) -> None:
    """Answer from now on, until the connection is closed."""

    async def answer(probe: Msg) -> None:
        await probe.respond(b"")

    await js.client.subscribe(js.names.subject("probe", me), cb=answer)


async def watch_next(js: JetStream, next_member: Callable[[], str | None]) -> None:
    """Probe until cancelled."""
    while True:
        await asyncio.sleep(_PROBE_S)
        if member := next_member():
            await remove_if_gone(js, member)


async def remove_if_gone(js: JetStream, member: str) -> None:
    if not await _is_absent(js, member):
        return
    subject = js.names.subject("members", member)
    heartbeat = await js.get("members", last_by_subj=subject)
    if heartbeat is None or heartbeat.payload != ANSWERS_PROBES:
        return
    await asyncio.sleep(_ABSENT_S)
    if await _is_absent(js, member):
        # Only up to that heartbeat: an instance that has sent another since stays a member.
        request = {"filter": subject, "seq": heartbeat.seq + 1}
        if (await js.api("STREAM.PURGE", "members", request))["purged"]:
            _log.warning("the instance %s is gone", member)


async def _is_absent(js: JetStream, member: str) -> bool:
    """No answer is not enough: NATS must say that nobody listens."""
    with suppress(errors.Error, OSError):
        try:
            await js.client.request(js.names.subject("probe", member), timeout=_PROBE_S)
        except errors.NoRespondersError:
            return True
    return False
