"""Printing measured figures."""

import json
from collections.abc import Mapping
from typing import Any

from streamer.cli.options import printable


def print_figures(figures: Mapping[str, Mapping[str, Any]], as_json: bool) -> None:
    """Print groups of figures as an indented list, or as JSON."""
    if as_json:
        print(json.dumps(figures, indent=1))
    else:
        _print_group(figures, "")


def _print_group(group: Mapping[str, Any], indent: str) -> None:
    for name, values in group.items():
        plain = {key: value for key, value in values.items() if not isinstance(value, Mapping)}
        facts = ", ".join(f"{key.replace('_', ' ')} {value}" for key, value in plain.items())
        print(printable(f"{indent}{name.replace('_', ' ')}: {facts}".rstrip()))
        _print_group({key: values[key] for key in values if key not in plain}, indent + "  ")
