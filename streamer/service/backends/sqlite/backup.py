"""A copy of a state folder, taken while its service runs or not."""

from pathlib import Path

from streamer.service.backends.sqlite.database import check, database_errors, read_only
from streamer.service.errors import StartupError
from streamer.service.runtime.folder import DATABASE, INSTANCE, disk_errors, write_whole


def back_up(folder: Path, out: Path) -> None:
    """Write one moment of the state to the new folder `out`, and check the copy."""
    with disk_errors(folder):
        if not (folder / DATABASE).is_file():
            raise StartupError(f"{folder} is not a state folder: it has no {DATABASE}")
        identity = (folder / INSTANCE).read_bytes()
    with disk_errors(out):
        out.mkdir(parents=True, exist_ok=True, mode=0o700)
        if any(out.iterdir()):
            raise StartupError(f"{out} is not empty: a backup needs a folder of its own")
        draft = out / f"{DATABASE}.unfinished"
        draft.touch(mode=0o600)
        with database_errors(folder / DATABASE), read_only(folder / DATABASE) as connection:
            connection.execute("VACUUM INTO ?", (str(draft.absolute()),))
            check(draft)
        draft.replace(out / DATABASE)
        write_whole(out / INSTANCE, identity)
