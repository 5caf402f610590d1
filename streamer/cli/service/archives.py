"""Reading the option `--archive`, which several commands have."""

import re
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Option

from streamer.archive.storage import S3_SCHEME
from streamer.service.runtime.folder import ARCHIVE

ExistingArchive = Annotated[
    str | None,
    Option(metavar="DIR|s3://BUCKET/PREFIX", help="The archive, if it is somewhere else."),
]


def archive_location(
    option: str | None, state: Path | None, must_exist: bool = False
) -> str | None:
    """Return the archive that the option names, or else the state folder's. Raises `ValueError`."""
    if not option:
        return str(state.absolute() / ARCHIVE) if state else None
    if re.match(r"\w+://", option):
        if not re.fullmatch(rf"{S3_SCHEME}[\w.-]+(/.*)?", option):
            raise ValueError(f"--archive must be a folder or s3://BUCKET/PREFIX, not {option}")
        if find_spec("obstore") is None:
            raise ValueError("--archive in S3 needs an extra: pip install 'ecg-streamer[s3]'")
        return option
    folder = Path(option).absolute()
    if must_exist and not folder.is_dir():
        raise ValueError(f"--archive {option} is not a folder")
    return str(folder)
