"""What all runs of `streamer train` share: their options, and how their files are written."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

from streamer.training.data.degrading import Noise
from streamer.training.learning.figures import Figures
from streamer.training.running import DataError

RESEARCH = "Research software, not a medical device. The figures hold for these data only."
QUICK = "A quick run, with selection and search cut short: for trying the recipe only."


@dataclass(frozen=True, kw_only=True)
class TrainingOptions:
    """The options of `streamer train`."""

    seed: int = 0
    quick: bool = False
    shuffle_labels: bool = False
    noise: Path | None = None
    cache: Path | None = None
    restarts: int = 100
    budget: int = 60
    lvef: bool = False

    def open_noise(self) -> Noise | None:
        """Return the noise to train with, if any. Raises `DataError` if it cannot be read."""
        noise = Noise(self.noise) if self.noise else None
        if noise:
            noise.fingerprint()
        return noise


def provenance(recipe: str, choices: TrainingOptions) -> Figures:
    """Return the card's entries that say how a model was made."""
    made_by = f"ecg-streamer {version('ecg-streamer')}"
    return {"recipe": recipe, "seed": choices.seed, "made_by": made_by}


@contextmanager
def staged_output(out: Path) -> Iterator[Path]:
    """Yield a temporary folder, whose files move to `out` only if the block succeeds."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=out, prefix=".training-") as staging:
            yield Path(staging)
            for file in Path(staging).iterdir():
                if file.is_dir():
                    shutil.rmtree(out / file.name, ignore_errors=True)
                file.replace(out / file.name)
    except OSError as error:
        raise DataError(f"{error.filename or out}: {error.strerror}") from None
