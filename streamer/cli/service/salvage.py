"""`streamer salvage`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from streamer.archive.errors import ArchiveError
from streamer.cli import options
from streamer.cli.service.archives import ExistingArchive, archive_location
from streamer.service.errors import StartupError, StorageError
from streamer.service.runtime.folder import ARCHIVE


def salvage(
    state: Annotated[Path, Option(metavar="DIR", help="The service's state folder.")],
    archive: ExistingArchive = None,
    only_archive: Annotated[
        bool,
        Option(
            "--only-archive",
            help="Leave state.db alone, as for a cluster. The service may go on running.",
        ),
    ] = False,
    config: options.Config = None,
) -> None:
    """Rebuild state.db and the archive from what can still be read. Stop the service first."""
    from streamer.archive.maintenance import salvage_archive
    from streamer.archive.storage import Folder, open_storage
    from streamer.service.backends.sqlite.salvage import SET_ASIDE, salvage_folder

    with options.explained(ValueError):
        location, aside = archive_location(archive, state, must_exist=True), state / SET_ASIDE
    with options.explained(StartupError, StorageError, ArchiveError, status=1):
        if not only_archive:
            report = salvage_folder(state)
            for table, rows in report.rows.items():
                loss = "; others are lost" if table in report.incomplete else ""
                typer.echo(f"{table}: {rows} rows kept{loss}")
        files, damaged = salvage_archive(open_storage(location or ""), Folder(aside / ARCHIVE))
    if files or only_archive:
        typer.echo(f"archive: {files} files read, of which {damaged} have lost a part")
    if damaged or not only_archive:
        typer.echo(options.printable(f"The old files are in {aside}. They hold patient data."))
