"""Making nats-server delete the files that hold retained messages which are no longer there.

It writes a stream to a series of files, and a deleted message stays in its file until all others in
that file are gone too. So the last file is filled up, and each message that is left in an earlier
one is written again. Subscribers notice none of this.
"""

import base64
import json
import os
from typing import Any

from nats import errors
from nats.aio.client import Client

from streamer.service.errors import ErasureDelayed

_STREAM, _SUBJECTS = "$MQTT_rmsgs", "$MQTT.rmsgs.>"
_INFO, _GET, _PURGE = (f"$JS.API.STREAM.{name}.{_STREAM}" for name in ("INFO", "MSG.GET", "PURGE"))
_FILLER_SUBJECT = "$MQTT.rmsgs.$filler"  # without MQTT's headers, the server ignores a message
NEEDED_SUBJECTS = (_INFO, _GET, _PURGE, _SUBJECTS)

_NO_MESSAGE, _NO_STREAM, _WRONG_SEQUENCE = 10037, 10059, 10071
_ANSWER_S = 5.0


def fillers() -> list[bytes]:
    """Return messages that fill any file of a stream, which has at most 8 MiB. That much also makes
    replicas compact their Raft logs. They would compress anything but random bytes."""
    return [os.urandom(1_000_000)] * 9


async def rewrite_retained(client: Client) -> None:
    """Raises `ErasureDelayed`."""
    if await _ask(client, _INFO, b"", _NO_STREAM) is None:
        return  # the MQTT clients use another broker
    for filler in fillers():
        end = (await _ask(client, _FILLER_SUBJECT, filler))["seq"]
    await _ask(client, _PURGE, json.dumps({"filter": _FILLER_SUBJECT}).encode())
    seq = 0
    while True:
        which = json.dumps({"seq": seq + 1, "next_by_subj": _SUBJECTS}).encode()
        found = await _ask(client, _GET, which, _NO_MESSAGE)
        if found is None or (seq := found["message"]["seq"]) > end:
            return
        message = found["message"]
        headers = _headers_of(message) | {"Nats-Expected-Last-Subject-Sequence": str(seq)}
        payload = base64.b64decode(message.get("data", ""))
        await _ask(client, message["subject"], payload, _WRONG_SEQUENCE, headers)


def _headers_of(message: dict[str, Any]) -> dict[str, str]:
    _, *lines = base64.b64decode(message.get("hdrs", "")).decode(errors="replace").split("\r\n")
    return {name: value.strip() for name, _, value in (x.partition(":") for x in lines if x)}


async def _ask(
    client: Client,
    subject: str,
    payload: bytes,
    harmless_code: int = 0,
    headers: dict[str, str] | None = None,
) -> Any:
    """Return JetStream's answer, or None if that is the harmless error."""
    try:
        answer = json.loads(
            (await client.request(subject, payload, _ANSWER_S, headers=headers)).data
        )
    except (errors.Error, OSError):
        raise ErasureDelayed(f"nats-server does not answer about the stream {_STREAM}") from None
    if (error := answer.get("error")) and error.get("err_code") != harmless_code:
        raise ErasureDelayed(f"the stream {_STREAM} refuses a request: {error.get('description')}")
    return None if error else answer
