"""The users' file: who may sign in, in which role, and on which wards. No error quotes a hash."""

import re
import tomllib
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any

import argon2

from streamer.config.text_files import read_text

FORMAT = 1
TOKEN_USER, ANONYMOUS_USER = "token", "anonymous"

_RESERVED = (TOKEN_USER, ANONYMOUS_USER, "unverified", "unknown")
_LONGEST_NAME = 128
_KEYS = ("role", "wards", "password_hash")
_HASHER = argon2.PasswordHasher()  # Argon2id, with RFC 9106's second recommended settings


class Role(StrEnum):
    """Each role may do all that those before it may."""

    viewer = "viewer"
    nurse = "nurse"
    admin = "admin"

    def includes(self, other: "Role") -> bool:
        return list(Role).index(self) >= list(Role).index(other)


@dataclass(frozen=True)
class User:
    """`wards` is None for a user who sees them all. One without a `password_hash` can sign in only
    through a trusted proxy."""

    name: str
    role: Role
    wards: tuple[str, ...] | None = None
    password_hash: str | None = field(default=None, repr=False)

    def sees(self, ward: str | None) -> bool:
        """A patient without a ward is seen only by those who see all wards."""
        return self.wards is None or (ward is not None and folded(ward) in map(folded, self.wards))


def folded(name: str) -> str:
    """Return the form in which the names of users and of wards are compared."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def hash_password(password: str) -> str:
    return _HASHER.hash(_as_bytes(password))


def is_password(password: str, password_hash: str) -> bool:
    """This takes some 50 ms of CPU and 64 MiB, on purpose."""
    try:
        return _HASHER.verify(password_hash, _as_bytes(password))
    except (argon2.exceptions.VerificationError, ValueError):
        return False


def read_users(path: Path) -> dict[str, User]:
    """Return the users by their `folded` names. Raises `ValueError`."""
    return parse_users(read_users_text(path), path)


def read_users_text(path: Path) -> str:
    try:
        return read_text(path).rstrip("\x1a").replace("\xa0", " ")
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None


def parse_users(text: str, path: Path) -> dict[str, User]:
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = "".join(re.findall(r" \(at [^()]*\)$", str(error)))
        raise ValueError(f"{path} is not valid TOML{place}") from None
    if not document:
        raise ValueError(f"{path} is empty: add a user with 'streamer user add'")
    if (version := document.pop("format", FORMAT)) != FORMAT:
        raise ValueError(f"{path} has format {version!r:.20}; this version reads {FORMAT}")
    tables = document.pop("users", {})
    if document or not isinstance(tables, dict):
        raise ValueError(f"{path} must hold only 'format', and a table [users.NAME] for each user")
    users = {}
    for name, table in tables.items():
        try:
            user = make_user(name, table)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        if folded(name) in users:
            raise ValueError(f"{path}: {name!r} is there twice, if capitals are ignored")
        users[folded(name)] = user
    return users


def make_user(name: str, table: Any) -> User:
    """Check one user's table. A misspelt key is refused, since it could lift a limit in silence."""
    if not (0 < len(name.strip()) <= _LONGEST_NAME and name.isprintable()) or ":" in name:
        rule = f"1 to {_LONGEST_NAME} printable characters, without a colon"
        raise ValueError(f"a user's name must be {rule}, but is {name!r:.140}")
    if folded(name) in _RESERVED:
        raise ValueError(f"the name {name!r} has a meaning of its own in the audit trail")
    if not isinstance(table, Mapping) or not table.keys() <= {*_KEYS}:
        advice = "Put a name that has a dot in quotes"
        raise ValueError(f"the user {name!r} can have only {', '.join(_KEYS)}. {advice}")
    role, wards, password_hash = map(table.get, _KEYS)
    if not (isinstance(role, str) and folded(role) in Role.__members__):
        raise ValueError(f"the role of {name!r} must be one of {', '.join(Role)}")
    if wards is not None:
        are_names = isinstance(wards, list) and all(type(each) in (str, int) for each in wards)
        wards = tuple(str(each).strip() for each in wards) if are_names else ()
        if not (wards and all(wards)):
            example = 'such as ["CCU", "4 West"]. Leave it out for all wards'
            raise ValueError(f"the wards of {name!r} must be a list of names, {example}")
        if folded(role) == Role.admin:
            raise ValueError(f"{name!r} audits and erases on all wards, as every admin does")
    if password_hash is not None and not _is_hash(password_hash):
        raise ValueError(f"the password_hash of {name!r} is not one that 'streamer user add' makes")
    return User(name.strip(), Role(folded(role)), wards, password_hash)


def _is_hash(value: object) -> bool:
    try:
        return isinstance(value, str) and value.isascii() and bool(argon2.extract_parameters(value))
    except ValueError:
        return False


def _as_bytes(password: str) -> bytes:
    """Keyboards compose accents differently, and files and forms add spaces at the ends."""
    return unicodedata.normalize("NFC", password.strip()).encode(errors="surrogatepass")
