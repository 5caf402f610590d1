"""The settings file: a TOML file that can supply any command-line option."""

import tomllib
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from streamer.config.text_files import read_text

SIMULATOR_COMMANDS = ("replay", "load")


def read_settings(
    path: Path, command: str, options: Mapping[str, Collection[str]]
) -> dict[str, Any]:
    """Return the values for `command`. `options` has the option names of each command.

    A top-level key applies to every command that has that option, and a table named after a
    command overrides it. `device-sim` can share the file, so it checks only its own tables for
    unknown keys. Raises `ValueError` naming the cause.
    """
    try:
        document = _tidy(tomllib.loads(read_text(path).rstrip("\x1a").replace("\xa0", " ")))
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    everything = {name for names in options.values() for name in names}
    for key, value in document.items():
        if key in options and isinstance(value, dict):
            for inner in value:
                _check_known(path, inner, options[key])
        elif command not in SIMULATOR_COMMANDS and key not in SIMULATOR_COMMANDS:
            _check_known(path, key, options if isinstance(value, dict) else everything)
    shared = {key: value for key, value in document.items() if key in options[command]}
    own = document.get(command)
    return shared | (own if isinstance(own, dict) else {})


def _check_known(path: Path, key: str, known: Collection[str]) -> None:
    if key not in known:
        hint = "".join(f"; did you mean {name!r}?" for name in get_close_matches(key, known, 1))
        raise ValueError(f"{path}: there is no setting {key!r}{hint}")


def _tidy(value: Any) -> Any:
    """Turn keys into option names, and values into the text of a command line."""
    if isinstance(value, dict):
        return {key.strip().lower().replace("-", "_"): _tidy(item) for key, item in value.items()}
    if isinstance(value, list):
        return ",".join(map(str, value))
    if isinstance(value, str) and any(character < " " for character in value):
        if "://" in value:  # a URL may be a secret
            raise ValueError(
                "a URL holds a line break or a backslash escape: write several as a list"
            )
        raise ValueError(f"{value!r} holds a backslash escape: put Windows paths in single quotes")
    return str(value).strip()
