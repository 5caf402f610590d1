"""The faults that `--fault NAME:KEY=VALUE,...` can name, and applying them."""

import inspect
import math
import random
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from device_sim import frame_faults, message_faults
from device_sim.messages import Message
from streamer.protocol.frames import Frame

_Function = Callable[..., Iterator[Any]]


def _by_name(*functions: _Function) -> dict[str, _Function]:
    return {function.__name__.replace("_", "-"): function for function in functions}


# Faults are applied in this order, from the electrodes to the network.
_OF_FRAMES = _by_name(
    frame_faults.lead_off,
    frame_faults.battery,
    frame_faults.drift,
    frame_faults.new_sessions,
    frame_faults.reused_session,
    frame_faults.old_index,
    frame_faults.second_sender,
    frame_faults.bursts,
)
_OF_MESSAGES = _by_name(
    message_faults.discharge,
    message_faults.new_patient,
    message_faults.no_time,
    message_faults.refused,
    message_faults.no_frames,
    message_faults.outage,
)
FAULTS = _OF_FRAMES | _OF_MESSAGES
_MAY_BE_ZERO = ("at", "break")
_BEFORE_A_NAME = re.compile(rf",\s*(?=(?:{'|'.join(FAULTS)})(?:[:,]|$))")


@dataclass(frozen=True)
class Fault:
    """A fault's name, and the keyword arguments of its function."""

    name: str
    arguments: Mapping[str, object]

    @classmethod
    def parse(cls, text: str) -> "Fault":
        """Parse NAME or NAME:KEY=VALUE,KEY=VALUE. Raises `ValueError`."""
        name, _, settings = (part.strip() for part in text.partition(":"))
        if name not in FAULTS:
            raise ValueError(f"there is no fault {name!r}: choose from {', '.join(FAULTS)}")
        known, arguments = keys_of(name), {}
        for setting in filter(None, settings.split(",")):
            key, _, value = (part.strip() for part in setting.partition("="))
            if key not in known:
                choices = ", ".join(known) or "no settings"
                raise ValueError(f"the fault {name} has no setting {key!r}: it takes {choices}")
            arguments[known[key].name] = _convert(name, key, value, known[key].annotation)
        return cls(name, arguments)


def parse_faults(texts: Iterable[str]) -> list[Fault]:
    """Parse the option's values. A list from the settings file arrives joined with commas."""
    return [Fault.parse(part) for text in texts for part in _BEFORE_A_NAME.split(text)]


def keys_of(name: str) -> dict[str, inspect.Parameter]:
    """Return a fault's settings. Each key is a keyword argument's name, without its unit."""
    return {
        each.name.removesuffix("_s").replace("_", "-"): each
        for each in inspect.signature(FAULTS[name]).parameters.values()
        if each.kind == each.KEYWORD_ONLY
    }


def apply_to_frames(faults: Iterable[Fault], frames: Iterator[Frame], seed: int) -> Iterator[Frame]:
    """Apply those of the faults that change frames."""
    rng = random.Random(f"faults {seed}")
    for function, arguments in _in_order(faults, _OF_FRAMES):
        is_random = "rng" in inspect.signature(function).parameters
        frames = function(frames, *([rng] if is_random else []), **arguments)
    return frames


def apply_to_messages(faults: Iterable[Fault], messages: Iterator[Message]) -> Iterator[Message]:
    """Apply those of the faults that change messages."""
    for function, arguments in _in_order(faults, _OF_MESSAGES):
        messages = function(messages, **arguments)
    return messages


def _in_order(
    faults: Iterable[Fault], functions: Mapping[str, _Function]
) -> list[tuple[_Function, Mapping[str, object]]]:
    given = list(faults)
    return [
        (functions[n], fault.arguments) for n in functions for fault in given if fault.name == n
    ]


def _convert(name: str, key: str, text: str, kind: type) -> object:
    if kind is str:
        return text
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if kind is int:
        is_valid, rule = number.is_integer() and abs(number) <= 1000, "a whole number within ±1000"
    elif key in _MAY_BE_ZERO:
        is_valid, rule = 0 <= number < math.inf, "a number from 0"
    else:
        is_valid, rule = 0.001 <= number < math.inf, "a number from 0.001"
    if not is_valid:
        raise ValueError(f"in the fault {name}, {key!r} must be {rule}, not {text!r}")
    return kind(number)
