"""A route, and what it asks of its caller. A route cannot be added without a role."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from aiohttp import web
from aiohttp.typedefs import Handler

from streamer.config.users import ANONYMOUS_USER, TOKEN_USER, Role, User
from streamer.service.audit import Actor


@dataclass(frozen=True)
class Route:
    """`role` is the least that the caller must have. It is None for a route that anyone may use.

    `about` says whose data the route gives, and so how a user's wards limit it:

        device    the present patient of `{device}`
        stay      the patient of `{device}` in the `stay` of the query, or else the present one
        alert     the patient of `{alert}`
        filtered  the handler itself leaves out other wards
        nobody    no patient
        everyone  all wards, so a user who is limited to some is refused

    With an `action`, each answer about a patient is put in the audit trail first.
    """

    method: str
    path: str
    handler: Handler
    role: Role | None
    about: Literal["device", "stay", "alert", "filtered", "nobody", "everyone"] = "everyone"
    action: Literal["open", "export"] | None = None


class Session(NamedTuple):
    """`expires_at` is Unix time. A renewed session keeps its `id`."""

    name: str
    id: str
    expires_at: int


class Caller(NamedTuple):
    """Who has sent a request, and by what they are known."""

    user: User
    address: str | None
    by: Literal["token", "bearer", "cookie", "proxy", "nothing"]
    session: Session | None = None

    @property
    def is_named(self) -> bool:
        return self.user.name not in (TOKEN_USER, ANONYMOUS_USER)

    @property
    def actor(self) -> Actor:
        return Actor(self.user.name, self.by != "nothing", self.address)

    def describe(self) -> dict[str, object]:
        """Return what a page needs to know."""
        return {
            "name": self.user.name if self.is_named else None,
            "role": self.user.role,
            "wards": self.user.wards,
            "can_sign_out": self.by == "cookie",
        }


CALLER = web.RequestKey("caller", Caller)
