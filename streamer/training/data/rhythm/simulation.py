"""Simulated rhythms, for what the databases have too little of: blocks, standstill, very high
rates, and runs of ventricular beats in many shapes."""

from dataclasses import dataclass, replace

import numpy as np

from streamer.dsp.beats.median_beat import R_INDEX
from streamer.dsp.signal import FS_HZ, Floats, samples
from streamer.features.rhythm.scan import ATRIAL_FIBRILLATION, FIBRILLATION, NOISE, SINUS
from streamer.training.data.rhythm import shapes
from streamer.training.data.rhythm.shapes import TIME_S, Shape
from streamer.training.data.rhythm.strips import IS_N, IS_Q, IS_S, IS_V, UNKNOWN, Strip

# How often each is drawn.
_RHYTHMS = {
    "sinus": 0.53, "af": 0.12, "junctional": 0.03, "svt": 0.06, "flutter": 0.03, "paced": 0.09,
    "block": 0.14,
}  # fmt: skip
_EVENTS = {"none": 0.48, "run": 0.25, "atrial run": 0.08, "standstill": 0.15, "fibrillation": 0.04}
_ECTOPY = {"none": 0.33, "ventricular": 0.3, "atrial": 0.2, "both": 0.05, "bigeminy": 0.12}
_LEAD_IN_S = 2.0


@dataclass(frozen=True)
class ShapeLibrary:
    """Real beats: the usual ones of some patients, and ventricular ones."""

    normal: list[Shape]
    ventricular: list[Shape]


def simulate(library: ShapeLibrary, leads: int, seconds: float, rng: np.random.Generator) -> Strip:
    """Return a random rhythm, perhaps with ectopic beats and one dangerous event."""
    return _Simulation(library, leads, seconds, rng).run()


def oscillation(count: int, hz: float, wander: float, rng: np.random.Generator) -> Floats:
    """Return the phase, in radians, of a wave whose frequency wanders by the share `wander`."""
    frequency_hz = hz * (1 + wander * slow_noise(count, 0.4, rng))
    return rng.uniform(0, 7) + 2 * np.pi * np.cumsum(frequency_hz) / FS_HZ


def slow_noise(count: int, every_s: float, rng: np.random.Generator) -> Floats:
    """Return straight lines between normal random values."""
    places = np.arange(count) / (every_s * FS_HZ)
    knots = rng.normal(size=int(places[-1]) + 2)
    return np.interp(places, np.arange(len(knots)), knots)


class _Simulation:
    def __init__(
        self, library: ShapeLibrary, leads: int, seconds: float, rng: np.random.Generator
    ) -> None:
        self._library, self._leads, self._seconds, self._rng = library, leads, seconds, rng
        self._signal = np.zeros((leads, samples(seconds)))
        self._beats: list[tuple[float, int]] = []
        self._patients: set[str] = set()
        self._rhythm, self._ectopy = self._pick(_RHYTHMS), self._pick(_ECTOPY)
        self._event = self._pick(_EVENTS)
        # Flutter waves without beats could as well be fine ventricular fibrillation.
        if self._event == "atrial run" or (self._event, self._rhythm) == ("standstill", "flutter"):
            self._rhythm = "sinus"
        self._normal = self._draw_normal()
        self._wide = [self._draw_wide() for _ in range(rng.choice([1, 1, 2]))]
        if self._rhythm in ("sinus", "af") and not self._normal.is_wide and rng.uniform() < 0.35:
            other = self._draw_narrow() if rng.uniform() < 0.5 else self._wide[0]
            self._wide[0] = shapes.mildly_different(self._normal, other, rng)

    def run(self) -> Strip:
        rng, seconds, event = self._rng, self._seconds, self._event
        start_s = np.inf if event == "none" else rng.uniform(-0.3 * seconds, seconds - 1.5)
        stop_s = start_s + (rng.uniform(1.0, 5) if rng.uniform() < 0.55 else 2 * seconds)
        stop_s += 2 * (event != "run")
        rr_s = self._draw_interval_s()
        if event == "atrial run":  # it is known by its sudden start, so that must be seen
            start_s, rr_s = rng.uniform(0.25, 0.8) * seconds, rng.uniform(0.58, 1.3)
            stop_s = start_s + rng.uniform(1, 4 if rng.uniform() < 0.5 else 25)
        last_s = self._add_rhythm(
            rr_s, -_LEAD_IN_S * rng.uniform(0.6, 1), min(start_s, seconds + 1)
        )
        start_s = last_s + rng.uniform(0.3, 0.6) * min(1, rr_s**0.5)
        if event == "run":
            stop_s = self._add_run(start_s, stop_s) + rng.uniform(0.6, 1.3) * rr_s**0.5
        elif event == "atrial run":
            stop_s = self._add_atrial_run(last_s, stop_s, rr_s) + rng.uniform(1, 1.4) * rr_s
        elif event == "standstill":
            self._add_standstill(last_s + rr_s, stop_s, rr_s)
        elif event == "fibrillation":
            self._add_fibrillation(start_s, stop_s - 0.5)
        self._add_rhythm(rr_s, stop_s, seconds + 1)
        self._add_atrial_activity()

        strip = Strip.unlabelled(self._signal.astype(np.float32), *self._patients - {""})
        beats = [beat for beat in self._beats if -_LEAD_IN_S < beat[0] < seconds + 1]
        strip.set_beats(np.array([t for t, _ in beats]), np.array([c for _, c in beats], np.intp))
        strip.mark(NOISE, 0)
        strip.mark(ATRIAL_FIBRILLATION, self._rhythm == "af")
        strip.mark(SINUS, self._rhythm == "sinus")
        if event != "none":
            strip.mark(SINUS, UNKNOWN, start_s, stop_s)
        if self._rhythm == "svt" and rr_s > 0.3:  # sinus tachycardia may hide its P waves too
            strip.mark(SINUS, UNKNOWN)
        if event == "fibrillation":
            strip.mark_fibrillation(start_s, stop_s - 0.5)
        if event != "none" and self._rhythm == "af":
            strip.mark(ATRIAL_FIBRILLATION, UNKNOWN, start_s, stop_s)
        if event == "run" and len(beats) > 1 and np.diff(strip.beats_s).min() < 0.27:
            strip.mark(FIBRILLATION, UNKNOWN, start_s, stop_s)
        return strip

    def _pick(self, shares: dict[str, float]) -> str:
        return str(self._rng.choice(list(shares), p=list(shares.values())))

    def _take(self, choices: list[Shape]) -> Shape:
        shape = choices[self._rng.integers(len(choices))]
        self._patients.add(shape.patient)
        return shape.with_leads(self._leads, self._rng)

    def _draw_narrow(self) -> Shape:
        shape = self._take(self._library.normal) if self._library.normal else None
        return shape if shape and not shape.is_wide else shapes.draw_normal(self._leads, self._rng)

    def _draw_normal(self) -> Shape:
        rng = self._rng
        is_p_alone = self._rhythm == "block" or self._event == "standstill"
        if rng.uniform() < (0.3 if is_p_alone else 0.12) or not self._library.normal:
            shape = shapes.draw_normal(self._leads, rng)
        else:
            shape = (
                self._draw_narrow() if self._rhythm == "svt" else self._take(self._library.normal)
            )
        if self._rhythm == "sinus" and rng.uniform() < 0.1:  # as broad as any, but after a P wave
            self._normal = shape
            p_wave = shapes.stretched(shape.p_wave, 0, 1.15)
            shape = replace(self._draw_wide(), p_wave=p_wave * 100 / (np.ptp(p_wave) + 10))
        elif rng.uniform() < 0.2:
            shape = shapes.with_st_shift(shape, rng)
        if rng.uniform() < (0.7 if is_p_alone else 0.1):
            apex_s = TIME_S[abs(shape.p_wave).sum(axis=0).argmax()]
            p_wave = shapes.stretched(shape.p_wave, apex_s, rng.uniform(0.7, 1.15))
            sizes_uv = rng.uniform(80, 600 if is_p_alone else 400) * rng.uniform(
                0.5, 1, (self._leads, 1)
            )
            shape = replace(
                shape, p_wave=sizes_uv / (np.ptp(p_wave, axis=1)[:, None] + 20) * p_wave
            )
        return shape

    def _draw_wide(self) -> Shape:
        rng, choice = self._rng, self._rng.uniform()
        if choice < 0.6 and self._library.ventricular:
            shape = self._take(self._library.ventricular)
        elif choice < 0.8:
            shape = shapes.widen(self._draw_narrow(), rng)
        else:
            shape = shapes.draw_wide(self._leads, rng)
        gains = rng.choice([-1, 1], (self._leads, 1)) * rng.lognormal(0.2, 0.4, (self._leads, 1))
        return replace(shape, qrst=shape.qrst * gains * self._normal.heights_uv / shape.heights_uv)

    def _draw_interval_s(self) -> float:
        fastest = 125 if self._normal.is_wide else 195
        low, high = {
            "af": (45, fastest - 15),
            "junctional": (30, 70),
            "svt": (145, 310),
            "flutter": (70, 160),
            "paced": (55, 110),
            "block": (18, 50),
        }.get(self._rhythm, (42, fastest) if self._rng.uniform() < 0.9 else (22, 45))
        return float(60 / low * (low / high) ** self._rng.uniform())

    def _add_rhythm(self, rr_s: float, time_s: float, stop_s: float) -> float:
        """Add beats from `time_s` until before `stop_s`, and return the time of the last."""
        rng, rhythm, last_s = self._rng, self._rhythm, time_s - rr_s
        swing = 0.2 * rng.uniform() ** 3 * min(1, rr_s**2) * (rhythm == "sinus")
        spread, breath_hz, share = (
            rng.uniform(0.13, 0.28),
            rng.uniform(0.1, 0.3),
            rng.uniform(0.05, 0.3),
        )
        usual, label = self._normal, IS_N
        if rhythm == "paced" or (
            rhythm == "block" and self._wide[0].j_s > 0.08 and len(self._wide) > 1
        ):
            usual, label = self._wide[-1], IS_Q if rhythm == "paced" else IS_V
        label = IS_N | IS_S if rhythm == "svt" else label
        pulse = self._draw_pulse() if rhythm == "paced" else None
        while time_s < stop_s:
            self._add_beat(usual, time_s, rr_s, label, has_p=rhythm == "sinus")
            if pulse is not None:
                self._add_wave(pulse, time_s)
            step_s = rr_s * (
                1 + swing * np.sin(2 * np.pi * breath_hz * time_s) + rng.normal(0, 0.01)
            )
            if rhythm == "af":
                step_s = max(0.27, rr_s * rng.lognormal(0, spread))
            last_s, time_s = time_s, time_s + step_s
            if rr_s > 0.42 and (self._ectopy == "bigeminy" or rng.uniform() < share):
                last_s, time_s = self._add_ectopic(last_s, step_s)
        return last_s

    def _add_ectopic(self, last_s: float, rr_s: float) -> tuple[float, float]:
        """Add one or more early beats. Return the time of the last, and of the next usual beat."""
        rng, ectopy = self._rng, self._ectopy
        is_atrial = ectopy == "atrial" or (ectopy in ("both", "bigeminy") and rng.uniform() < 0.3)
        if ectopy == "none" or (is_atrial and self._rhythm != "sinus"):
            return last_s, last_s + rr_s
        coupling_s = max(0.3, min(rr_s, 1.1) * rng.uniform(0.5, 0.83 if is_atrial else 0.95))
        time_s = last_s
        for _ in range(rng.choice([1, 2, 6 if is_atrial else 2], p=[0.85, 0.1, 0.05])):
            time_s += coupling_s * rng.uniform(0.93, 1.07)
            if is_atrial:
                early = replace(self._normal, p_wave=self._normal.p_wave * rng.uniform(-1, 1))
                self._add_beat(early, time_s, coupling_s, IS_S, has_p=True)
            else:
                self._add_beat(self._wide[rng.integers(len(self._wide))], time_s, rr_s, IS_V)
        if is_atrial or self._rhythm != "sinus":
            return time_s, time_s + rr_s * rng.uniform(0.95, 1.25)
        room_s = 0.4 if rng.uniform() < 0.15 else 0.7 * rr_s + 0.3 * coupling_s
        return time_s, last_s + rr_s * np.ceil((time_s + room_s - last_s) / rr_s)

    def _add_run(self, time_s: float, stop_s: float) -> float:
        rng = self._rng
        rr_s = 60 / rng.uniform(105, 260) if rng.uniform() < 0.9 else 60 / rng.uniform(55, 100)
        jitter, twist = 0.1 * rng.uniform() ** 2, rng.uniform(0.2, 0.8) * (rng.uniform() < 0.25)
        first, second, number = self._wide[0], self._draw_wide(), 0
        while time_s < min(stop_s, self._seconds + 1) or number < 3:
            qrst = np.cos(twist * number) * first.qrst + np.sin(twist * number) * second.qrst
            self._add_beat(replace(first, qrst=qrst), time_s, rr_s, IS_V)
            time_s, number = time_s + rr_s * (1 + rng.normal(0, jitter)), number + 1
        return time_s - rr_s

    def _add_atrial_run(self, time_s: float, stop_s: float, sinus_rr_s: float) -> float:
        rng = self._rng
        rr_s = max(0.3, sinus_rr_s * rng.uniform(0.42, 0.75))
        shape = replace(self._normal, p_wave=self._normal.p_wave * rng.uniform(-1, 1))
        while time_s < min(stop_s, self._seconds + 1):
            time_s += rr_s * rng.normal(1, 0.03)
            self._add_beat(shape, time_s, rr_s, IS_S, has_p=True)
        return time_s

    def _add_standstill(self, start_s: float, stop_s: float, rr_s: float) -> None:
        """The P waves or the pacing pulses may go on."""
        is_paced = self._rhythm == "paced"
        if (is_paced or self._rhythm == "sinus") and self._rng.uniform() < 0.65:
            wave = self._draw_pulse() if is_paced else self._normal.p_wave
            for time_s in np.arange(start_s, min(stop_s - 0.3, self._seconds + 1), rr_s):
                self._add_wave(wave, time_s)

    def _add_fibrillation(self, start_s: float, stop_s: float) -> None:
        rng, count = self._rng, self._signal.shape[1]
        disorder = rng.uniform()
        phase = oscillation(count, rng.uniform(3.6, 7), 0.2 * disorder, rng)
        for row, height_uv in zip(self._signal, self._normal.heights_uv[:, 0], strict=True):
            own = phase + rng.uniform(0, 7) + disorder * slow_noise(count, 0.5, rng)
            wave = np.sin(own) + rng.uniform(0, 0.3) * np.sin(2 * own + rng.uniform(0, 7))
            wave *= np.exp(0.45 * disorder * slow_noise(count, rng.uniform(0.2, 1), rng))
            inside = slice(max(0, samples(start_s)), max(0, samples(stop_s)))
            row[inside] += max(120, height_uv * rng.uniform(0.15, 0.7)) * wave[inside]

    def _add_atrial_activity(self) -> None:
        """Add what the atria do independently of the beats."""
        rng, count = self._rng, self._signal.shape[1]
        if self._rhythm == "block":
            step_s = 60 / rng.uniform(55, 115)
            for time_s in np.arange(-rng.uniform(), self._seconds + 1, step_s):
                self._add_wave(self._normal.p_wave, time_s + rng.normal(0, 0.01))
        elif self._rhythm in ("af", "flutter"):
            is_af = self._rhythm == "af"
            hz = rng.uniform(4.5, 8.5) if is_af else rng.uniform(4, 5.5)
            phase = oscillation(count, hz, 0.15 if is_af else 0.003, rng)
            wave = sum(np.sin(k * phase) / k**1.5 for k in (1, 2, 3))
            wave *= np.exp(0.4 * is_af * slow_noise(count, 0.4, rng))
            self._signal += rng.uniform(5, 60 if is_af else 130, (self._leads, 1)) * wave

    def _draw_pulse(self) -> Floats:
        rng, pulse = self._rng, np.zeros((self._leads, len(TIME_S)))
        after = np.arange(10)
        ringing = np.cos(after * rng.uniform(0.8, 3.1)) * rng.uniform(0, 0.75) ** after
        sizes = rng.choice([-1, 1], (self._leads, 1)) * rng.lognormal(7.2, 0.7, (self._leads, 1))
        ventricular = R_INDEX - samples(rng.uniform(0.06, 0.1))
        atrial = [ventricular - samples(rng.uniform(0.13, 0.21))] * bool(rng.uniform() < 0.35)
        for at in (ventricular, *atrial):
            pulse[:, at : at + len(after)] = sizes * ringing
        return pulse

    def _add_beat(
        self, shape: Shape, time_s: float, rr_s: float, label: int, has_p: bool = False
    ) -> None:
        """The ST-T segment shortens with the interval, and at very high rates so does the QRS."""
        pace = min(1.2, (rr_s / shape.rr_s) ** 0.55)
        own_s = TIME_S / min(1, (rr_s / 0.3) ** 0.5)
        own_s = np.where(own_s > shape.j_s, shape.j_s + (own_s - shape.j_s) / pace, own_s)
        wave = np.array([np.interp(own_s, TIME_S, row, right=0) for row in shape.qrst])
        if has_p:
            pace = min(1, pace**0.6)
            wave += [np.interp(TIME_S / pace, TIME_S, row, left=0) for row in shape.p_wave]
        self._add_wave(wave * self._rng.normal(1, 0.09 if label == IS_S else 0.05), time_s)
        self._beats.append((time_s, label))

    def _add_wave(self, wave: Floats, time_s: float) -> None:
        start = samples(time_s) - R_INDEX
        low, high = max(0, start), min(self._signal.shape[1], start + wave.shape[1])
        if low < high:
            self._signal[:, low:high] += wave[:, low - start : high - start]
