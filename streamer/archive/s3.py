"""The archive in S3. The usual `AWS_` variables give the endpoint, the region and the keys."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

from obstore.exceptions import BaseError
from obstore.store import S3Store

from streamer.archive.errors import ArchiveError
from streamer.archive.storage import S3_SCHEME, Storage

_TIMEOUT = timedelta(seconds=10)
_CAUSE = re.compile(r"<Code>(\w+)</Code>|status code: (\d+)|(timed out|Connection refused)")


class Bucket(Storage):
    def __init__(self, location: str) -> None:
        self._location = location
        bucket, _, prefix = location.removeprefix(S3_SCHEME).partition("/")
        with self._errors():
            self._store = S3Store(
                bucket,
                prefix=prefix.strip("/") or None,
                client_options={"timeout": _TIMEOUT, "allow_http": True},
                retry_config={"max_retries": 2, "retry_timeout": _TIMEOUT},
            )

    def write(self, key: str, content: bytes) -> None:
        with self._errors():
            self._store.put(key, content, use_multipart=False)

    def read(self, key: str, most_bytes: int | None = None) -> bytes | None:
        with self._errors(), suppress(FileNotFoundError):
            if most_bytes:
                return bytes(self._store.get_range(key, start=0, length=most_bytes))
            return bytes(self._store.get(key).bytes())
        return None

    def keys(self, folder: str) -> Iterator[str]:
        return (key for key, _ in self._list(folder))

    def sizes(self) -> Iterator[tuple[str, int]]:
        return self._list(None)

    def delete(self, key: str) -> None:
        with self._errors(), suppress(FileNotFoundError):
            self._store.delete(key)

    def _list(self, folder: str | None) -> Iterator[tuple[str, int]]:
        with self._errors():
            for page in self._store.list(folder, chunk_size=1000):
                yield from ((each["path"], each["size"]) for each in page)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        """The library's own text quotes the key, which names a device."""
        try:
            yield
        except (BaseError, OSError, ValueError) as error:
            causes = dict.fromkeys("".join(each) for each in _CAUSE.findall(str(error)))
            cause = ", ".join(causes) or type(error).__name__
            raise ArchiveError(
                f"cannot use the archive {self._location} ({cause}): check the bucket, "
                "AWS_ENDPOINT_URL, AWS_REGION and the keys"
            ) from None
