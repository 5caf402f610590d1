"""Simulated patients as a user's own data. The odd ones have a simulated ischemic episode."""

import csv
import json

import numpy as np

from streamer.protocol.leads import TWELVE_LEADS
from tests.support import FS, only, simulated
from tests.writers import run, write_wfdb


def write_patient(folder, number, leads=TWELVE_LEADS):
    """Write the record, and return its row of a manifest."""
    episode_s = (0, 99) if number % 2 else None
    signal = simulated(20, seed=number, rate_bpm=55 + number % 40, episode_s=episode_s)[10 * FS :]
    write_wfdb(folder / f"r{number}", only(signal, *leads), leads)
    return {
        "record": f"r{number}",
        "label": number % 2,
        "patient": f"p{number}",
        "age": 30 + number * 7 % 55,
        "sex": "fm"[number // 2 % 2],
    }


def write_manifest(path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    return path


def write_cohort(folder, training, test=(), leads=TWELVE_LEADS):
    """Return a manifest, which has a split column if `test` names patients."""
    folder.mkdir(exist_ok=True)
    rows = [write_patient(folder, number, leads) for number in (*training, *test)]
    if test:
        for position, row in enumerate(rows):
            row["split"] = "train" if position < len(training) else "test"
    return write_manifest(folder / "cases.csv", rows)


def write_noise(folder, last_third_seed=0):
    """Write simulated noise under the Noise Stress Test's names."""
    folder.mkdir()
    for seed, name in enumerate(("em", "ma")):
        start = np.random.default_rng([seed, 99]).normal(0, 100, (14400, 2))
        end = np.random.default_rng([seed, last_third_seed]).normal(0, 100, (7200, 2))
        write_wfdb(folder / name, np.vstack([start, end]), ("noise1", "noise2"), 360)
    return folder


def train(recipe, data, out, *more):
    """Run a recipe with `--quick`, and return the card of its best lead set."""
    run("train", recipe, "--data", data, "--out", out, "--quick", *more)
    (card,) = out.glob(f"{recipe}*.json")
    return json.loads(card.read_text())


def evaluate(task, *arguments):
    return json.loads(run("evaluate", task, *arguments, "--json").stdout)


def sample(data, folder, **steps):
    """Link every so many records of some databases."""
    for name, step in steps.items():
        source = data(name := name.replace("_", "-"))
        (folder / name).mkdir(parents=True)
        stems = {header.stem for header in sorted(source.glob("*.hea"))[::step]} | {"REFERENCE"}
        for file in (file for file in source.iterdir() if file.stem in stems):
            (folder / name / file.name).symlink_to(file)
    return folder
