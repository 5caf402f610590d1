"""Whole pages, put together from the files in `static`. None of them loads anything else."""

import base64
import hashlib
import re
from functools import cache
from html import escape
from importlib.resources import files
from typing import NamedTuple

DISCLAIMER = "Research software, not a medical device. It gives no diagnosis."

_IMPORT = re.compile(r'^import \{[^}]*\} from "\./([\w-]+\.js)";\n', re.M)


class Page(NamedTuple):
    """`policy` is a Content-Security-Policy that admits only the page's own style and script."""

    text: str
    policy: str


@cache
def dashboard_page(has_token: bool) -> Page:
    leave = '<form method="post" action="sign-out"><button>Sign out</button></form>' * has_token
    return build_page("Ward", _read("dashboard.html").replace("<!-- sign out -->", leave), "app.js")


def login_page(complaint: str = "") -> Page:
    return build_page("Sign in", _read("login.html").replace("<!-- complaint -->", complaint))


def build_page(title: str, body: str, entry: str | None = None) -> Page:
    """`body` is HTML, and `entry` the script that the page runs."""
    style, script = _read("style.css"), _bundle(entry) if entry else ""
    policy = (
        f"default-src 'none'; style-src {_digest(style)}; script-src {_digest(script)}; "
        "img-src data:; connect-src 'self'; form-action 'self'; base-uri 'none'; "
        "require-trusted-types-for 'script'"
    )
    text = f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{escape(title)}</title>
<style>{style}</style>
</head>
<body>
{body}
<footer>{DISCLAIMER}</footer>
<script type="module">{script}</script>
</body>
</html>
"""
    return Page(text, policy)


def _bundle(entry: str) -> str:
    """Join a module and those that it imports, each after its own. They then share one scope."""
    sources: dict[str, str] = {}

    def add(name: str) -> None:
        source = _read(name)
        for needed in _IMPORT.findall(source):
            if needed not in sources:
                add(needed)
        sources[name] = re.sub(r"^export ", "", _IMPORT.sub("", source), flags=re.M)

    add(entry)
    return "\n".join(sources.values())


@cache
def _read(name: str) -> str:
    return (files("streamer.web") / "static" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
