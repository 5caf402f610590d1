"""Reading the encoding of monitor formats 1 and 2, and of display format 1.

Those formats dumped each object as its class's name and its attributes. Every list in them begins
with a word that says what it stands for.
"""

from collections.abc import Mapping
from typing import Any

from streamer.state import StateError, read_array


def read_dump(dumped: Any, shared: Mapping[str, object]) -> Any:
    """Return the values, with each object as a dictionary of its attributes.

    An object that was stored elsewhere, or not at all, is looked up in `shared` by its name.
    """
    if isinstance(dumped, dict):
        return {key: read_dump(value, shared) for key, value in dumped.items()}
    if not isinstance(dumped, list):
        return dumped
    match dumped:
        case ["list", *items] | ["deque", _, *items]:
            return [read_dump(item, shared) for item in items]
        case ["tuple", *items]:
            return tuple(read_dump(item, shared) for item in items)
        case ["int", text]:
            return int(text)
        case ["fraction", text]:
            return text
        case ["array", dtype, "C", shape, data]:
            return read_array(dtype, shape, data)
        case ["array", dtype, "F", shape, data]:
            return read_array(dtype, shape[::-1], data).T.copy()
        case ["given", name]:
            return shared[name]
        case ["object", _, attributes]:
            return read_dump(attributes, shared)
    raise StateError(f"the saved state holds an unknown kind of value: {dumped[:2]!r:.60}")
