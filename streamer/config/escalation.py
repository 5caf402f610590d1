"""The steps of an escalation, as an operator writes them. No error here quotes a URL."""

import re
from dataclasses import dataclass, field

from streamer.config.users import folded

_HEAD = r"(\d{1,9}(?:\.\d+)?)\s*(?:@([^=,\n]+))?=\s*(?=\w+://)"
# A URL may hold commas, so a comma ends it only where the next step begins.
_STEP = re.compile(rf"{_HEAD}(\S+?)(?:[\s,;]+(?={_HEAD})|[\s,;]*$)")
_HIDDEN_STEP = re.compile(r"[,;](?:[^,;/?&]*://|\d[^,;/?&]*=)")  # a mistyped one, within a URL


@dataclass(frozen=True)
class Step:
    """A receiver, and how long after an alert it is told. `number` is its place in the list, from
    1. A step without a `ward` is for all patients."""

    number: int
    after_s: float
    url: str = field(repr=False)
    ward: str | None = None

    @property
    def is_webhook(self) -> bool:
        return self.url.lower().startswith(("http://", "https://"))

    def covers(self, ward: str | None) -> bool:
        return self.ward is None or (ward is not None and folded(ward) == folded(self.ward))


def parse_steps(text: str) -> tuple[Step, ...]:
    """Read a list of `SECONDS=URL` or `SECONDS@WARD=URL`. Raises `ValueError`."""
    steps, rest = list[Step](), text.strip()
    while rest:
        number, match = len(steps) + 1, _STEP.match(rest)
        ward = match and match[2] and match[2].strip()
        if match is None or ward == "" or _HIDDEN_STEP.search(match[3]):
            raise ValueError(
                f"--escalate cannot be read from step {number} on: each step must be "
                "SECONDS=URL or SECONDS@WARD=URL, without spaces in the URL"
            )
        step = Step(number, float(match[1]), match[3], ward)
        for earlier in steps:
            is_same_ward = earlier.covers(step.ward) or step.covers(earlier.ward)
            if is_same_ward and step.after_s < earlier.after_s:
                raise ValueError(
                    f"step {number} of --escalate would come before step {earlier.number}: "
                    "each delay counts from the alert, so list the shortest first"
                )
        steps.append(step)
        rest = rest[match.end() :]
    return tuple(steps)
