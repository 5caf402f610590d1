"""Which patient a request is about, and whether the caller's wards include theirs.

What a user may not see is answered just as if it were not there.
"""

from typing import NamedTuple

from aiohttp import web

from streamer.config.users import User
from streamer.service.api import NO_ALERT, NO_DEVICE, NotFound, ServiceApi
from streamer.service.stay_list import find_stay
from streamer.web.access.routes import Route
from streamer.web.spans import stay_of


class Subject(NamedTuple):
    """A stay is None if only an alert's evidence is left, which does not say."""

    device: str
    stay: int | None
    alert: str | None = None


async def find_subject(
    api: ServiceApi, request: web.Request, route: Route, user: User
) -> Subject | None:
    """Return None for a route that is about no single patient. Raises `NotFound`."""
    if route.about == "alert":
        found = await api.alert(alert_id := request.match_info["alert"])
        if not user.sees(found.record.ward if found.record else None):
            raise NotFound(NO_ALERT)
        return Subject(found.device, found.changes[0].stay if found.changes else None, alert_id)
    if route.about not in ("device", "stay"):
        return None
    stay = stay_of(request) if route.about == "stay" else None
    summary = await api.device(request.match_info["device"])
    if stay in (None, summary.stay):
        stay, ward = summary.stay, summary.ward
    else:
        record = find_stay(await api.stays(summary.device), stay)
        ward = record.ward if record else None
        if record and record.is_erased and user.sees(ward):
            raise NotFound("this device has had no such stay")
    if not user.sees(ward):
        raise NotFound(NO_DEVICE)
    return Subject(summary.device, stay)
