"""The hook through which a caller times the stages. The monitor itself reads no clock."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

StageTimer = Callable[[str], AbstractContextManager[object]]
STAGES = ("filter", "beats", "cdg", "entropy", "morphology", "classify", "change")

_NOTHING = nullcontext()


def untimed(stage: str) -> AbstractContextManager[object]:
    """Time nothing."""
    return _NOTHING
