"""Secrets, certificates and accounts that an operator supplies. No error here quotes a secret."""

import os
import re
import ssl
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from streamer.config.text_files import read_text
from streamer.protocol.addresses import Broker
from streamer.protocol.topics import DEVICE_ID_RULE, is_device_id


@dataclass(frozen=True)
class Certificate:
    """The PEM files of a TLS certificate. `key` may be the same file as `chain`."""

    chain: Path
    key: Path

    @classmethod
    def of(cls, chain: Path | None, key: Path | None) -> "Certificate | None":
        """Check and return the certificate, or None if no file is given. Raises `ValueError`."""
        if chain is None and key:
            raise ValueError(f"the key {key} needs its certificate too")
        if chain is None:
            return None
        certificate = cls(chain, key or chain)
        certificate.serving()
        return certificate

    def serving(self) -> ssl.SSLContext:
        """Return a server's TLS context that presents this certificate."""
        return self.load_into(ssl.create_default_context(ssl.Purpose.CLIENT_AUTH))

    def pinned(self) -> ssl.SSLContext:
        """Return a client's TLS context that trusts only this chain, whatever the host name."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_verify_locations(self.chain)
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        context.check_hostname = False
        return context

    def load_into(self, context: ssl.SSLContext) -> ssl.SSLContext:
        """Load the certificate into a context and return that. Raises `ValueError`."""

        def refuse_passphrase() -> str:
            raise ValueError(f"the key {self.key} is encrypted: store it without a passphrase")

        for path in (self.chain, self.key):
            with _reading(path):
                path.read_bytes()
        try:
            context.load_cert_chain(self.chain, self.key, refuse_passphrase)
        except ssl.SSLError as error:
            is_mismatch = "MISMATCH" in str(error) or "NO_CERTIFICATE_ASSIGNED" in str(error)
            fault = "do not belong together" if is_mismatch else "are not both in PEM format"
            raise ValueError(
                f"the certificate {self.chain} and the key {self.key} {fault}"
            ) from None
        return context


@dataclass(frozen=True)
class Accounts:
    """The embedded broker's passwords, by user name. A gateway's name is its device's id."""

    gateways: Mapping[str, str] = field(repr=False)
    operators: Mapping[str, str] = field(repr=False)


def read_secret(path: Path | None, variable: str) -> str | None:
    """Return the only line of the file or, without a file, the environment variable if set."""
    if path is None:
        return os.environ.get(variable) or None
    with _reading(path):
        lines = read_text(path).rstrip("\x1a").strip().splitlines()
    if len(lines) != 1:
        raise ValueError(
            f"{path} must hold the secret as its only line, but has {len(lines)} lines"
        )
    return lines[0]


def describe_login(
    url: str,
    username: str | None,
    password_file: Path | None,
    ca_file: Path | None,
    certificate: Certificate | None,
) -> Broker:
    """Parse an MQTT broker's URL and add its credentials. Raises `ValueError`."""
    return with_login(Broker.parse(url), username, password_file, ca_file, certificate)


def with_login(
    broker: Broker,
    username: str | None,
    password_file: Path | None,
    ca_file: Path | None,
    certificate: Certificate | None,
) -> Broker:
    """Return a broker with these credentials, which override its URL's. Raises `ValueError`."""
    password = read_secret(password_file, "STREAMER_PASSWORD") or broker.password
    broker = replace(broker, username=username or broker.username, password=password)
    if password and not broker.username:
        raise ValueError("a password for the broker needs --username")
    if not broker.tls:
        if ca_file or certificate:
            raise ValueError(
                f"--ca-file and --cert-file need a broker URL with {broker.tls_scheme}://"
            )
        return broker
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise ValueError(f"{ca_file}: {cause}") from None
    return replace(broker, context=certificate.load_into(context) if certificate else context)


def read_accounts(path: Path) -> Accounts:
    """Read a TOML file with the tables `gateways` and `operators`. Raises `ValueError`."""
    try:
        with _reading(path):
            document = tomllib.loads(read_text(path).rstrip("\x1a"))
    except tomllib.TOMLDecodeError as error:
        place = "".join(re.findall(r" \(at [^()]*\)$", str(error)))
        raise ValueError(f"{path} is not valid TOML{place}") from None
    tables = [document.pop(name, {}) for name in ("gateways", "operators")]
    if document or not all(isinstance(table, dict) for table in tables) or not any(tables):
        raise ValueError(
            f'{path} must hold only [gateways] and [operators], with name = "password"'
        )
    for name, password in (*tables[0].items(), *tables[1].items()):
        if not is_device_id(name):
            raise ValueError(f"{path}: the name {name!r} is not {DEVICE_ID_RULE}")
        if not (isinstance(password, str) and password and password.isprintable()):
            raise ValueError(f"{path}: the password of {name} must be printable text, in quotes")
        if name in tables[0] and name in tables[1]:
            raise ValueError(f"{path}: {name} is both a gateway and an operator")
    return Accounts(*tables)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
