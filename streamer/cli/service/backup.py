"""`streamer backup`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from streamer.cli import options
from streamer.service.errors import StartupError, StorageError


def backup(
    target: Annotated[Path, Argument(metavar="DIR", help="A new or empty folder.")],
    state: Annotated[Path, Option(metavar="DIR", help="The service's state folder.")],
    config: options.Config = None,
) -> None:
    """Copy a state folder, even while its service runs. The copy can be used as a state folder."""
    from streamer.service.backends.sqlite.backup import back_up

    with options.explained(StartupError, StorageError, status=1):
        back_up(state, target)
    typer.echo(options.printable(f"Copied {state} to {target}. It holds patient data."))
