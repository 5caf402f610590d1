"""Why a service cannot run. Each text names the cause, and what to change."""

import os
import ssl


class StartupError(RuntimeError):
    """Something that only a change of settings can mend."""


class UnusableSettings(StartupError):
    """A model that the settings name cannot be used."""


class StorageError(RuntimeError):
    """The disk is full or failing, or a state file is damaged. The service waits for a repair."""


class ClusterError(StorageError):
    """JetStream cannot be used, or this instance has lost its place. It starts over."""


class Unavailable(Exception):
    """The service cannot answer a request now."""


def socket_failure(error: OSError) -> str:
    """Return why a socket could not listen, without the address that Python adds."""
    return os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)


def distrust(server: object, error: ssl.SSLCertVerificationError) -> str:
    return (
        f"the certificate of {server} is not trusted ({error.verify_message}): "
        "check the host name and --ca-file"
    )
