"""Options that several commands share, and the reporting of errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from streamer.config.settings_file import read_settings
from streamer.monitor.settings import Settings

USAGE_ERROR = 2


def printable(text: object) -> str:
    """Return text as one line, with control characters escaped, so that it is safe to print."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def print_error(text: object) -> None:
    """Print one line on standard error."""
    typer.echo(printable(text), err=True)


@contextmanager
def explained(*kinds: type[Exception], status: int = USAGE_ERROR) -> Iterator[None]:
    """End the command with one line, and no traceback, on an error of these kinds."""
    try:
        yield
    except kinds as error:
        print_error(f"streamer: {error}")
        raise typer.Exit(status) from None


def usable(settings: Settings) -> Settings:
    """Return the settings, or raise `ValueError` if one of their models cannot be used."""
    from streamer.monitor.monitor import Monitor

    Monitor("check", settings)
    return settings


def check_rate(fs_hz: float | None) -> None:
    """Raise `ValueError` if `--fs` is given and is not positive."""
    if fs_hz is not None and not fs_hz > 0:
        raise ValueError("--fs must be a sampling rate in Hz")


def require_training_extra() -> None:
    """Raise `ValueError` if the libraries for training are not installed."""
    if not all(map(find_spec, ("onnx", "skl2onnx"))):
        raise ValueError("this needs the 'train' extra: pip install '.[train]'")


def _apply_settings(context: typer.Context, path: Path | None) -> None:
    """Make the values in the `--config` file the defaults of the running command."""
    if path is None:
        return
    group: Any = context.find_root().command
    options = {
        name: [str(parameter.name) for parameter in command.params]
        for name, command in group.commands.items()
    }
    with explained(ValueError):
        values = read_settings(path, str(context.command.name), options)
    repeatable = {each.name for each in context.command.params if each.multiple}
    context.default_map = {key: [v] if key in repeatable else v for key, v in values.items()}


Config = Annotated[
    Path | None,
    Option(is_eager=True, callback=_apply_settings, help="Read options from a TOML file."),
]
Hop = Annotated[float, Option(metavar="S", help="Seconds between windows, from 1 to 10.")]
ModelChoice = Annotated[
    str,
    Option(
        metavar="NAME|PATH",
        help="The classifier: a built-in recipe or model, or the folder or model card of your own.",
    ),
]
SerialModel = Annotated[
    str,
    Option(
        metavar="NAME|PATH",
        help="The network that scores change from the baseline ECG: built-in, or your own.",
    ),
]
HrvModel = Annotated[
    str,
    Option(
        metavar="NAME|PATH",
        help="The network that scores a day's heart-rate variability: built-in, or your own.",
    ),
]
RhythmModel = Annotated[
    str,
    Option(
        metavar="NAME|PATH",
        help="The models that find beats and rhythms: built-in, or the folder of your own.",
    ),
]
Leads = Annotated[str | None, Option(metavar="I,II", help="Use only these leads.")]
Fs = Annotated[
    float | None, Option(metavar="HZ", help="The sampling rate. It overrides the one in the files.")
]
Unit = Annotated[
    str | None,
    Option(metavar="mV|uV", help="The unit of the samples. It overrides the one in the files."),
]
Gain = Annotated[
    float | None,
    Option(metavar="UV_PER_COUNT", help="Microvolts in one count. It overrides the files' gain."),
]
Features = Annotated[bool, Option("--features", help="Add every feature to each result.")]
MinRate = Annotated[float, Option(metavar="BPM", help="Alert below this heart rate.")]
MaxRate = Annotated[float, Option(metavar="BPM", help="Alert above this heart rate.")]
PoorSignalAfter = Annotated[
    float, Option(metavar="S", help="Alert after this many seconds of poor signal.")
]
Positive = Annotated[
    str | None,
    Option(
        metavar="LABEL", help="The label that marks positive records in a manifest, if it is not 1."
    ),
]
Seed = Annotated[
    int,
    Option(
        min=0, max=10**6, help="The random seed for splits, folds, initial weights and searches."
    ),
]
Cache = Annotated[
    Path | None,
    Option(
        metavar="DIR", help="Cache computed features here instead of in your user cache folder."
    ),
]
