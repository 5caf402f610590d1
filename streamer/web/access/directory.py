"""The users of a running service, read again whenever their file changes."""

import logging
from pathlib import Path

from streamer.config.users import User, folded, read_users
from streamer.service.metrics import Metrics

_log = logging.getLogger(__name__)


class UserDirectory:
    """While the file cannot be read, the last users stay: a typo must not blind a ward."""

    def __init__(self, path: Path | None, metrics: Metrics) -> None:
        self._path = path
        self._users: dict[str, User] = {}
        self._stamp: object = None
        self._is_ok = True
        self._refresh()
        metrics.users_file_ok.set_function(self._refresh)

    def find(self, name: str) -> User | None:
        self._refresh()
        return self._users.get(folded(name))

    def _refresh(self) -> bool:
        if self._path and (stamp := _stamp_of(self._path)) != self._stamp:
            self._stamp = stamp
            try:
                self._users, self._is_ok = read_users(self._path), True
                _log.info("%d user(s) may sign in", len(self._users))
            except ValueError as error:
                self._is_ok = False
                _log.error("%s. The users stay as they were", error)
        return self._is_ok


def _stamp_of(path: Path) -> tuple[int, ...]:
    try:
        found = path.stat()
    except OSError:
        return ()
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
