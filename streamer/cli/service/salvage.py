"""`streamer salvage`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from streamer.cli import options
from streamer.service.errors import StartupError, StorageError


def salvage(
    state: Annotated[Path, Option(metavar="DIR", help="The service's state folder.")],
    config: options.Config = None,
) -> None:
    """Rebuild a damaged state.db from the rows that can still be read. Stop the service first."""
    from streamer.service.backends.sqlite.salvage import SET_ASIDE, salvage_folder

    with options.explained(StartupError, StorageError, status=1):
        report = salvage_folder(state)
    for table, rows in report.rows.items():
        loss = "; others are lost" if table in report.incomplete else ""
        typer.echo(f"{table}: {rows} rows kept{loss}")
    typer.echo(options.printable(f"The old file is in {state / SET_ASIDE}. It holds patient data."))
