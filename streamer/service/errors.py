"""The service's errors. Each message names the cause and, where possible, what to change."""

import os
import ssl


class StartupError(RuntimeError):
    """The service cannot run until an operator changes something, so it exits."""


class UnusableSettings(StartupError):
    """A model that the settings name cannot be used."""


class StorageError(RuntimeError):
    """The disk is full or failing, or the state cannot be opened. The service keeps retrying."""


class ClusterError(StorageError):
    """JetStream cannot be used, or this instance has lost a partition. The instance rejoins."""


class Unavailable(Exception):
    """The service cannot answer a request at the moment."""


class ErasureDelayed(Exception):
    """A step of an erasure cannot be done at the moment. It is tried again."""


class BackgroundFailure(Exception):
    """A call in the background process has raised an unexpected error, or the process has ended."""


def socket_failure(error: OSError) -> str:
    """Return why a socket could not listen, without the address that Python adds."""
    return os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)


def untrusted_certificate(server: object, error: ssl.SSLCertVerificationError) -> str:
    """Return the message for a server whose certificate fails verification."""
    return (
        f"the certificate of {server} is not trusted ({error.verify_message}): "
        "check the host name and --ca-file"
    )
