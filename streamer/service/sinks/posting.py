"""Posting JSON to a URL. The URL may be a secret, so no error message holds it."""

import aiohttp

from streamer.service.sinks.base import DeliveryError

_TIMEOUT_S = 10.0
_PERMANENT_STATUSES = (400, 409, 413, 415, 422)  # about the message itself, so no retry can help


def open_session(token: str | None = None) -> aiohttp.ClientSession:
    bearer = {"Authorization": f"Bearer {token}"} if token else {}
    return aiohttp.ClientSession(
        headers={"Content-Type": "application/json", "User-Agent": "ecg-streamer", **bearer},
        timeout=aiohttp.ClientTimeout(total=_TIMEOUT_S),
        cookie_jar=aiohttp.DummyCookieJar(),
    )


async def post_json(session: aiohttp.ClientSession, url: str, body: str) -> None:
    """Raises `DeliveryError`."""
    try:
        async with session.post(url, data=body, allow_redirects=False) as response:
            status = response.status
    except TimeoutError:
        raise DeliveryError(f"it gives no answer within {_TIMEOUT_S:g} s") from None
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise DeliveryError(f"it cannot be reached ({type(error).__name__})") from None
    if not 200 <= status < 300:
        raise DeliveryError(f"it answers {status}", is_permanent=status in _PERMANENT_STATUSES)
