"""Stored state as data: what a component keeps between windows, and how that becomes bytes.

A component declares its state as a subclass of `State`, with a tag of the form `name/version`:

    class DebouncerState(State, tag="debouncer/1"):
        positive_s: float = 0.0

The tag and the fields are the stored format. Class and module names are not stored, so they can
change freely. To change the fields, raise the version and convert the old one with `upgrades`.
"""

import re
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, Generic, TypeVar

import msgpack
import msgspec
import numpy as np

Document = dict[str, Any]
"""A `State` as a dictionary: its `tag`, and its fields by name."""

_S = TypeVar("_S", bound="State")
_Upgrade = Callable[[Document], Document]

_ARRAY, _TUPLE, _LARGE_INTEGER = 1, 2, 3  # our MessagePack extension types
_DTYPES = ("<f2", "<f4", "<f8", "<i2", "<i8", "|b1")
_WRONG_TAG = re.compile(r"Invalid value '\w+/\d+' - at `.*\.tag`")  # as msgspec words it
_UPGRADES: dict[str, _Upgrade] = {}


class StateError(ValueError):
    """Saved state cannot be restored."""


class LaterFormatError(StateError):
    """Saved state is intact, but was written by a later version of the software."""


class State(msgspec.Struct, tag_field="tag", forbid_unknown_fields=True):
    """The base of every stored state.

    A field may hold plain values, numpy arrays, other states, and the public dataclasses of
    `streamer.protocol`, whose field names never change.
    """


class FrozenState(msgspec.Struct, tag_field="tag", forbid_unknown_fields=True, frozen=True):
    """Like `State`, for a value that never changes. Subclasses repeat `frozen=True` for mypy."""


class Stateful(Generic[_S]):
    """A component that keeps all that it must remember in `_state`.

    A component that is made of others defines the same two methods, and calls theirs.
    """

    _state: _S

    def snapshot(self) -> _S:
        """Return the state. It is not a copy, so encode it before the component runs again."""
        return self._state

    def restore(self, state: _S) -> None:
        """Carry on from a snapshot."""
        self._state = state


def upgrades(old_tag: str) -> Callable[[_Upgrade], _Upgrade]:
    """Register a function that turns a document with `old_tag` into one with a later tag."""

    def register(upgrade: _Upgrade) -> _Upgrade:
        _UPGRADES[old_tag] = upgrade
        return upgrade

    return register


def encode(state: State | Document) -> bytes:
    """Return a state as MessagePack. It never holds code."""
    return _pack(state)


def decode(encoded: bytes, state_type: type[_S]) -> _S:
    """Undo `encode`, upgrading old versions on the way. Raises `StateError`."""
    try:
        document = _unpack(encoded)
    except (ValueError, TypeError, KeyError) as error:
        raise StateError(f"the saved state is damaged: {error or type(error).__name__}") from None
    return from_document(document, state_type)


def from_document(document: object, state_type: type[_S]) -> _S:
    """Check a document's tags and types, and return it as a state. Raises `StateError`."""
    try:
        return msgspec.convert(document, state_type, dec_hook=_keep_array)
    except ValueError as error:
        # Earlier versions have been upgraded by now, so a tag that does not fit is a later one.
        if _WRONG_TAG.fullmatch(str(error)):
            raise LaterFormatError(f"the saved state is from a later version: {error}") from None
        raise StateError(f"the saved state is damaged: {error}") from None


def _pack(value: object) -> bytes:
    # Text from a gateway may hold lone surrogates, which msgspec's own encoder refuses.
    return bytes(
        msgpack.packb(value, default=_simplify, strict_types=True, unicode_errors="surrogatepass")
    )


def _unpack(packed: bytes) -> Any:
    return msgpack.unpackb(
        packed, ext_hook=_read_extension, object_hook=_upgrade, unicode_errors="surrogatepass"
    )


def _simplify(value: Any) -> object:
    """Return what MessagePack stores in place of a value that it has no type for."""
    if isinstance(value, State | FrozenState):
        return {"tag": value.__struct_config__.tag, **msgspec.structs.asdict(value)}
    if isinstance(value, np.ndarray) and value.dtype.str in _DTYPES:
        return msgpack.ExtType(_ARRAY, _pack([value.dtype.str, [*value.shape], value.tobytes()]))
    if isinstance(value, tuple):
        return msgpack.ExtType(_TUPLE, _pack([*value]))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str):  # a subclass, such as a member of a StrEnum
        return str.__str__(value)
    if isinstance(value, int):
        return msgpack.ExtType(_LARGE_INTEGER, str(int(value)).encode())
    if is_dataclass(value) and type(value).__module__.startswith("streamer.protocol."):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    raise TypeError(f"a {type(value).__name__} cannot be saved")


def _read_extension(code: int, data: bytes) -> object:
    if code == _ARRAY:
        return read_array(*_unpack(data))
    if code == _TUPLE:
        return tuple(_unpack(data))
    if code == _LARGE_INTEGER:
        return int(data)
    raise ValueError(f"it holds an unknown kind of value, number {code}")


def read_array(dtype: str, shape: list[int], data: bytes) -> np.ndarray[Any, Any]:
    """Return a writable array of numbers. Raises `ValueError` for any other type of element."""
    if dtype not in _DTYPES:
        raise ValueError(f"it holds an unknown kind of array, {dtype!r:.20}")
    return np.frombuffer(data, dtype).reshape(shape).copy()


def _upgrade(document: Document) -> Document:
    while isinstance(tag := document.get("tag"), str) and tag in _UPGRADES:
        document = _UPGRADES[tag](document)
    return document


def _keep_array(_: type, value: object) -> object:
    """Arrays are read already. msgspec checks that the value has the field's type."""
    return value
