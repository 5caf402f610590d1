"""Helpers for the routes: reading paging parameters, and building responses."""

import json

from aiohttp import web

from streamer.web.pages import Page

_PAGE, _LARGEST_PAGE = 100, 1000


class BadRequest(Exception):
    """A request is invalid. The text says what is wrong with it."""


class Forbidden(Exception):
    """A request is beyond its caller's rights."""


def failure(status: int, text: str) -> web.Response:
    return web.json_response({"error": text}, status=status)


def html(page: Page, status: int = 200) -> web.Response:
    policy = {"Content-Security-Policy": f"{page.policy}; frame-ancestors 'none'"}
    return web.Response(text=page.text, status=status, content_type="text/html", headers=policy)


def number(request: web.Request, name: str, default: int, largest: int, least: int = 1) -> int:
    text = request.query.get(name, str(default))
    if not (text.isdecimal() and len(text) < 20 and least <= int(text) <= largest):
        raise BadRequest(f"'{name}' must be an integer from {least} to {largest}")
    return int(text)


def page_size(request: web.Request) -> int:
    return number(request, "limit", _PAGE, _LARGEST_PAGE)


def device_filter(request: web.Request) -> str | None:
    """SQLite refuses invalid Unicode, so that is escaped."""
    return ascii(request.query["device"])[1:-1] if "device" in request.query else None


def page_of(name: str, rows: list[tuple[str, str]], limit: int, **more: object) -> web.Response:
    """Return one page of a list. Each row is a cursor, and a message that is JSON already.

    If there are more than `limit` rows, the page's `next` is the cursor for the following page.
    """
    messages = ",".join(message for _, message in rows[:limit])
    rest = json.dumps({"next": rows[limit - 1][0] if len(rows) > limit else None, **more})
    return web.json_response(text=f'{{"{name}":[{messages}],{rest[1:]}')
