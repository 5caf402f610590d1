"""`streamer download`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamer.cli import options
from streamer.cli.training.figures import print_figures


class Database(StrEnum):
    PTBXL = "ptbxl"
    PTBDB = "ptbdb"
    NSTDB = "nstdb"
    MITDB = "mitdb"
    LUDB = "ludb"


def download(
    out: Annotated[
        Path, Option(metavar="DIR", help="Write each database to a folder under this one.")
    ],
    databases: Annotated[
        list[Database] | None, Argument(help="The databases to download. By default, all.")
    ] = None,
    url: Annotated[
        str, Option(help="The address of PhysioNet's files, or of a mirror.")
    ] = "https://physionet.org/files",
    config: options.Config = None,
) -> None:
    """Download public databases, or finish an earlier download. Each has its own licence."""
    from streamer.training.data import download as fetching

    with options.explained(ValueError):
        if not url.startswith(("http://", "https://")):
            raise ValueError(f"--url must begin with https:// or http://, not {url!r}")
        for name in dict.fromkeys(databases or Database):
            print_figures({name: fetching.download(name, out, url)}, as_json=False)
