"""How much of each database goes into training, and drawing that much on all cores."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from streamer.training.data.degrading import Noise
from streamer.training.data.rhythm.databases import RhythmRecord
from streamer.training.data.rhythm.examples import collect_shapes, draw_strips, simulate_strips
from streamer.training.data.rhythm.labelling import read_strip
from streamer.training.data.rhythm.simulation import ShapeLibrary
from streamer.training.data.rhythm.strips import Strip
from streamer.training.running import run_each

SIMULATED = "simulated"

_Output = TypeVar("_Output")
# Records with these labels are rare or hard, and are drawn this many times as often.
_EMPHASIS = {
    "A": 4.0, "O": 1.6, "~": 2.0, "AFIB": 3.0, "PVC": 2.0, "PAC": 3.0, "SARRH": 2.0, "PACE": 3.0,
    "CLBBB": 3.0, "CRBBB": 2.0, "WPW": 3.0, "ventricular_tachycardia": 1.6,
}  # fmt: skip
_SIMULATED_A_JOB = 4000


@dataclass(frozen=True, kw_only=True)
class Drawing(Generic[_Output]):
    """Draws `counts` strips of `seconds` from each database, and from `SIMULATED`.

    `use` is given the strips of one record, or of one batch of simulations, in a worker process.
    """

    counts: Mapping[str, int]
    seconds: float
    noise: Noise
    seed: int
    use: Callable[[Iterable[Strip]], _Output]

    def run(self, records: list[RhythmRecord], title: str) -> Iterator[_Output]:
        """Yield what `use` returns."""
        weights = [max((_EMPHASIS.get(c, 1.0) for c in r.codes), default=1.0) for r in records]
        totals: Counter[str] = Counter()
        for record, weight in zip(records, weights, strict=True):
            totals[record.database] += weight  # type: ignore[assignment]
        jobs = [
            (number, record, self.counts.get(record.database, 0) * weight / totals[record.database])
            for number, (record, weight) in enumerate(zip(records, weights, strict=True))
            if record.database in self.counts
        ]
        library = ShapeLibrary([], [])
        for output, found in run_each(self._from_record, jobs, title):
            library.normal.extend(found.normal)
            library.ventricular.extend(found.ventricular)
            yield output
        count = self.counts.get(SIMULATED, 0)
        starts = range(0, count, _SIMULATED_A_JOB)
        batches = [(start, min(_SIMULATED_A_JOB, count - start)) for start in starts]
        yield from run_each(partial(self._simulate, library), batches, f"{title}, simulated")

    def _from_record(self, job: tuple[int, RhythmRecord, float]) -> tuple[_Output, ShapeLibrary]:
        number, record, share = job
        rng = np.random.default_rng([self.seed, 0, number])
        whole, windows = read_strip(record)
        count = int(share + rng.uniform())
        output = self.use(draw_strips(whole, count, self.seconds, self.noise, rng))
        return output, collect_shapes(record, whole, windows, rng)

    def _simulate(self, library: ShapeLibrary, batch: tuple[int, int]) -> _Output:
        rng = np.random.default_rng([self.seed, 1, batch[0]])
        return self.use(simulate_strips(library, batch[1], self.seconds, self.noise, rng))
