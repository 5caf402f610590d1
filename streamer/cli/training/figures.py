"""Printing measured figures."""

import json
import textwrap
from collections.abc import Mapping
from typing import Any

from streamer.cli.options import printable

_WIDTH = 100
_NO_BREAK = "\0"  # stands in for a space, so that wrapping keeps a figure with its name


def print_figures(figures: Mapping[str, Mapping[str, Any]], as_json: bool) -> None:
    """Print groups of figures as an indented list, or as JSON."""
    if as_json:
        print(json.dumps(figures, indent=1))
    else:
        _print_group(figures, "")


def _print_group(group: Mapping[str, Any], indent: str) -> None:
    for name, values in group.items():
        if not values:
            continue
        intervals = values.get("intervals_95", {})
        plain = {key: value for key, value in values.items() if not isinstance(value, Mapping)}
        text = ", ".join(
            _format_figure(key, value, intervals.get(key)) for key, value in plain.items()
        )
        line = textwrap.fill(
            f"{printable(name)}: {text}",
            _WIDTH,
            initial_indent=indent,
            subsequent_indent=indent + "    ",
            break_long_words=False,
            break_on_hyphens=False,
        )
        print(line.replace(_NO_BREAK, " "))
        nested = {k: v for k, v in values.items() if k not in plain and k != "intervals_95"}
        _print_group(nested, indent + "  ")


def _format_figure(key: str, value: object, interval: list[float] | None) -> str:
    text = f"{key.replace('_', ' ')} {'undefined' if value is None else value}"
    text += f" (95%: {interval[0]} to {interval[1]})" if interval else ""
    return printable(text).replace(" ", _NO_BREAK if len(text) < _WIDTH // 2 else " ")
