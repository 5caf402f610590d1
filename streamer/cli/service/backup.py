"""`streamer backup`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from streamer.archive.errors import ArchiveError
from streamer.cli import options
from streamer.cli.service.archives import ExistingArchive, archive_location
from streamer.service.errors import StartupError, StorageError
from streamer.service.runtime.folder import ARCHIVE


def backup(
    target: Annotated[Path, Argument(metavar="DIR", help="A new or empty folder.")],
    state: Annotated[Path, Option(metavar="DIR", help="The service's state folder.")],
    archive: ExistingArchive = None,
    ecg: Annotated[bool, Option(help="Copy the archive too.")] = True,
    config: options.Config = None,
) -> None:
    """Copy a state folder, even while its service runs. The copy can be used as a state folder."""
    from streamer.archive.maintenance import copy_archive
    from streamer.archive.storage import Folder, open_storage
    from streamer.service.backends.sqlite.backup import back_up

    with options.explained(ValueError):
        location = archive_location(archive, state, must_exist=True)
    with options.explained(StartupError, StorageError, ArchiveError, status=1):
        # In this order, any signal that has left the copied checkpoints is in the archive by now.
        back_up(state, target)
        if ecg and location:
            files, damaged = copy_archive(open_storage(location), Folder(target / ARCHIVE))
            advice = f", of which {damaged} are damaged: run 'streamer salvage'" * bool(damaged)
            typer.echo(f"Copied {files} files of the archive{advice}.")
    typer.echo(options.printable(f"Copied {state} to {target}. It holds patient data."))
