"""Whole pages, put together from the files in `static`. None of them loads anything else."""

import base64
import hashlib
import json
import posixpath
import re
from functools import cache
from html import escape
from importlib.resources import files
from typing import NamedTuple, get_args

from streamer.protocol.alert_kinds import ALERT_KINDS, Severity
from streamer.reports.words import DISCLAIMER

_IMPORT = re.compile(r'^import \{[^}]*\} from "(\.\.?/[\w/-]+\.js)";.*\n', re.M)


class Page(NamedTuple):
    """HTML, and a Content-Security-Policy that admits only the page's own style and script."""

    text: str
    policy: str


@cache
def dashboard_page() -> Page:
    return build_page(
        "Ward", _read("dashboard.html"), "app.js", more_style=_read("review/review.css")
    )


def login_page(has_users: bool, has_token: bool, problem: str = "") -> Page:
    token_form = _read("login-token.html") * has_token
    if has_users and has_token:
        token_form = f"<details><summary>Use the service's token</summary>{token_form}</details>"
    forms = _read("login-user.html") * has_users + token_form
    body = _read("login.html").replace("<!-- forms -->", forms)
    return build_page("Sign in", body.replace("<!-- problem -->", escape(problem)))


def build_page(title: str, body: str, entry: str | None = None, more_style: str = "") -> Page:
    """Return a whole page. `body` is HTML, and `entry` names the script that the page runs."""
    style, script = _read("style.css") + more_style, _bundle(entry) if entry else ""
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
    """Join a module and all that it imports into one script, with one scope. Imports come first."""
    sources = {"alert-kinds.js": _alert_kinds_module()}

    def add(name: str) -> None:
        source = _read(name)
        for path in _IMPORT.findall(source):
            needed = posixpath.normpath(posixpath.join(posixpath.dirname(name), path))
            if needed not in sources:
                add(needed)
        sources[name] = re.sub(r"^export ", "", _IMPORT.sub("", source), flags=re.M)

    add(entry)
    return "\n".join(sources.values())


def _alert_kinds_module() -> str:
    """Return the script that others import as `alert-kinds.js`: each kind's label, worst first."""
    kinds = sorted(ALERT_KINDS.values(), key=lambda kind: get_args(Severity).index(kind.severity))
    labels = json.dumps({kind.name: kind.label for kind in kinds})
    return "const ALERT_LABELS = {};".format(labels.replace("<", r"\u003c"))


@cache
def _read(name: str) -> str:
    return (files("streamer.web") / "static" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
