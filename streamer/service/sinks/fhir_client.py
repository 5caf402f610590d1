"""Posting transactions to a FHIR server, and telling whether it has taken them."""

import asyncio
import json
import re
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import aiohttp

from streamer.fhir.datatypes import Json
from streamer.service.config import FhirConfig
from streamer.service.sinks.base import DeliveryError

_TIMEOUT_S = 30.0
_FIRST_PAUSE_S, _LONGEST_PAUSE_S, _LONGEST_RETRY_AFTER_S = 0.25, 5.0, 60.0
_MAX_ANSWER_BYTES = 64 << 20
_MEDIA_TYPE = "application/fhir+json"
_OF_THE_SERVER = (401, 404, 429, 502, 503, 504)  # the next message would fare no better
_OF_A_PROXY = (502, 504)  # the server behind it may still be at work


class Unanswered(DeliveryError):
    """The server may have applied the transaction, or may do so yet."""


class FhirClient:
    """The URL may be a secret, and an answer may quote a patient, so no error holds either."""

    def __init__(self, config: FhirConfig) -> None:
        self._config = config
        self._session: aiohttp.ClientSession | None = None
        self._pause_s = 0.0
        self._paused_until = 0.0

    @property
    def is_open(self) -> bool:
        return self._session is not None

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        headers = {"Content-Type": _MEDIA_TYPE, "Accept": _MEDIA_TYPE, "Prefer": "return=minimal"}
        token = {"Authorization": f"Bearer {self._config.token}"} if self._config.token else {}
        async with aiohttp.ClientSession(
            headers={**headers, "User-Agent": "ecg-streamer", **token},
            timeout=aiohttp.ClientTimeout(total=_TIMEOUT_S),
            cookie_jar=aiohttp.DummyCookieJar(),
        ) as self._session:
            yield

    async def wait_for_turn(self) -> None:
        """After a failure of the server as a whole, every request waits a little."""
        await asyncio.sleep(self._paused_until - time.monotonic())

    async def post(self, transaction: Json) -> None:
        """Raises `DeliveryError` unless the server has taken every entry."""
        assert self._session
        body = json.dumps(transaction, allow_nan=False, separators=(",", ":"))
        try:
            async with self._session.post(
                self._config.url, data=body, allow_redirects=False
            ) as response:
                status, answer = response.status, await _read(response)
        except TimeoutError:
            self._pause()
            raise Unanswered(f"it gives no answer within {_TIMEOUT_S:g} s") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            self._pause()
            kind = DeliveryError if isinstance(error, aiohttp.ClientConnectorError) else Unanswered
            raise kind(f"it cannot be reached ({type(error).__name__})") from None
        if status in _OF_THE_SERVER:
            self._pause(response.headers.get("Retry-After", ""))
        if not 200 <= status < 300:
            raise (Unanswered if status in _OF_A_PROXY else DeliveryError)(f"it answers {status}")
        self._pause_s = 0.0
        if problem := _problem_in(answer):
            raise DeliveryError(f"it answers {status}, but {problem}")

    def _pause(self, retry_after: str = "") -> None:
        self._pause_s = min(2 * self._pause_s or _FIRST_PAUSE_S, _LONGEST_PAUSE_S)
        asked_s = float(retry_after) if re.fullmatch("[0-9]+", retry_after) else 0.0
        pause_s = max(self._pause_s, min(asked_s, _LONGEST_RETRY_AFTER_S))
        self._paused_until = max(self._paused_until, time.monotonic() + pause_s)


async def _read(response: aiohttp.ClientResponse) -> bytes:
    answer = bytearray()
    async for chunk in response.content.iter_any():
        answer += chunk
        if len(answer) > _MAX_ANSWER_BYTES:
            break
    return bytes(answer)


def _problem_in(answer: bytes) -> str | None:
    """A server may report a failure inside a success, and a proxy may answer with a login page."""
    try:
        document = json.loads(answer.strip() or b"{}")
        responses = [entry.get("response", {}) for entry in document.get("entry", [])]
        if not all(str(each.get("status", 200)).startswith("2") for each in responses):
            return "has refused an entry"
        outcomes = [document, *(each.get("outcome", {}) for each in responses)]
        return "reports an error" if any(map(_has_error, outcomes)) else None
    except (ValueError, TypeError, AttributeError):
        return "not in FHIR's JSON"


def _has_error(outcome: Any) -> bool:
    return any(issue.get("severity") in ("error", "fatal") for issue in outcome.get("issue", []))
