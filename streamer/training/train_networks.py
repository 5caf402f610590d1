"""`streamer train` for the serial and the HRV network, and for the robustness study."""

import json
from pathlib import Path

from streamer.inference.network import PATIENT_FEATURES, save_network
from streamer.training.data.cases import with_shuffled_labels
from streamer.training.data.holter import read_holters
from streamer.training.data.pairs import read_pairs
from streamer.training.learning.figures import Figures
from streamer.training.output import QUICK, RESEARCH, TrainingOptions, provenance, staged_output
from streamer.training.recipes import hrv, serial

_SHUFFLED = "Shuffled, as a check for leaks. The model is worthless."
_SIMULATED = (
    "Every case is a real ECG with a SIMULATED injury. The figures do not show that it finds real "
    "ischemia.",
    "It has not been run on long 12-lead recordings, so its false alerts in a day are unknown.",
)
_NOT_MATCHED = "The classes are not matched for age or sex: see the figures without variability."
_HRV_REPEATS = 25


def train_network(
    recipe: str, data: Path, positive: str | None, out: Path, choices: TrainingOptions
) -> Figures:
    """Write the recipe's files to `out`, and return the contents of its card."""
    with staged_output(out) as folder:
        if recipe == "hrv":
            return _train_hrv(data, positive, folder, choices)
        return _train_serial(recipe, data, positive, folder, choices)


def _train_serial(
    recipe: str, data: Path, positive: str | None, folder: Path, choices: TrainingOptions
) -> Figures:
    pairs = read_pairs(data, positive, choices.seed, choices.quick)
    table = serial.serial_table(pairs, choices.open_noise(), choices.seed, choices.shuffle_labels)
    restarts = 1 if choices.quick else choices.restarts
    card = {
        **provenance(recipe, choices),
        "data": pairs.source,
        "labels": _SHUFFLED if choices.shuffle_labels else pairs.labels,
        "simulated_cases": pairs.is_simulated,
        "split": pairs.split,
        "limits": [RESEARCH, *_SIMULATED * pairs.is_simulated, *[QUICK] * choices.quick],
    }
    if recipe == "serial":
        network, description = serial.train_serial(table, pairs.target, restarts, choices.seed)
        save_network(network, folder, card | description)
        return card | description
    card |= {"restarts": restarts, "test": serial.study_robustness(table, restarts, choices.seed)}
    (folder / f"{recipe}.json").write_text(json.dumps(card, indent=1) + "\n", encoding="utf-8")
    return card


def _train_hrv(data: Path, positive: str | None, folder: Path, choices: TrainingOptions) -> Figures:
    dataset = read_holters(data, positive)
    if choices.shuffle_labels:
        dataset = with_shuffled_labels(dataset, choices.seed)
    table = hrv.hrv_table(dataset.cases, choices.lvef)
    search = hrv.Search(
        patient_inputs=PATIENT_FEATURES[: 2 + choices.lvef],
        budget=2 if choices.quick else choices.budget,
        hidden=hrv.HIDDEN[:1] if choices.quick else hrv.HIDDEN,
        seed=choices.seed,
    )
    repeats = 1 if choices.quick else _HRV_REPEATS
    network, description = hrv.train_hrv(table, dataset.target, search, repeats)
    card = {
        **provenance("hrv", choices),
        "data": dataset.source,
        "records_left_out": len(dataset.cases) - len(table.cases),
        "labels": dataset.labels,
        "limits": [RESEARCH, *[_NOT_MATCHED] * data.is_dir(), *[QUICK] * choices.quick],
        **description,
    }
    save_network(network, folder, card)
    return card
