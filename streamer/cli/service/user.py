"""`streamer user add`, `remove` and `list`."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from streamer.cli import options
from streamer.config.credentials import read_secret
from streamer.config.users import Role, User, hash_password, make_user, read_users

_SHORTEST_GOOD_PASSWORD = 12

app = typer.Typer(
    help="Manage who may sign in. A running service follows the changes.", no_args_is_help=True
)
_Name = Annotated[str, Argument(metavar="NAME", help="The name with which they sign in.")]
_Users = Annotated[Path, Option(metavar="FILE", envvar="STREAMER_USERS", help="The users' file.")]


@app.command()
def add(
    name: _Name,
    role: Annotated[
        Role,
        Option(
            case_sensitive=False,
            help="A viewer reads, a nurse also commands, and an admin also audits and erases.",
        ),
    ],
    users: _Users,
    ward: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Limit them to this ward. Give it again for each further one."),
    ] = None,
    password_file: Annotated[
        Path | None, Option(metavar="FILE", help="File with the password, instead of a prompt.")
    ] = None,
    no_password: Annotated[
        bool, Option("--no-password", help="They sign in only through a trusted proxy.")
    ] = False,
) -> None:
    """Add a user, or replace one of that name, which ends their sessions."""
    from streamer.config.users_editing import save_user

    with options.explained(ValueError):
        user = make_user(name, {"role": role.value, "wards": ward or None})
        if no_password and password_file:
            raise ValueError("give --password-file or --no-password, not both")
        if not no_password:
            user = replace(user, password_hash=hash_password(_read_password(password_file)))
        was_there = save_user(users, user)
    typer.echo(options.printable(f"{'Replaced' if was_there else 'Added'} {_describe(user)}."))


@app.command()
def remove(name: _Name, users: _Users) -> None:
    """Remove a user, which ends their sessions."""
    from streamer.config.users_editing import remove_user

    with options.explained(ValueError):
        remove_user(users, name)
    typer.echo(options.printable(f"Removed {name}."))


@app.command("list")
def list_users(users: _Users) -> None:
    """Show each user's role and wards."""
    with options.explained(ValueError):
        for user in read_users(users).values():
            typer.echo(options.printable(_describe(user)))


def _read_password(path: Path | None) -> str:
    if path:
        password = read_secret(path, "") or ""
    elif sys.stdin.isatty():
        password = typer.prompt("Password", hide_input=True, confirmation_prompt=True)
    else:
        password = sys.stdin.readline()
    if not password.strip():
        raise ValueError("the password is empty: type one, or give --password-file")
    if len(password.strip()) < _SHORTEST_GOOD_PASSWORD:
        advice = f"Warning: a password of under {_SHORTEST_GOOD_PASSWORD} characters is weak."
        typer.echo(advice, err=True)
    return password


def _describe(user: User) -> str:
    wards = ", ".join(user.wards) if user.wards else "all wards"
    return f"{user.name}: {user.role}, on {wards}" + ", no password" * (not user.password_hash)
