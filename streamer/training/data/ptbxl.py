"""PTB-XL (Wagner et al. 2020), labelled as ischemic, normal or other."""

import ast
import csv
from pathlib import Path

from streamer.inference.model import ISCHEMIA
from streamer.records.decoding import read_text
from streamer.training.data.cases import Case, Dataset
from streamer.training.running import DataError

TABLE = "ptbxl_database.csv"

_TEST_FOLD = 9
_SEXES = {"0": "male", "1": "female"}
_OVER_89 = 90.0  # the table says 300


def read_ptbxl(folder: Path) -> Dataset:
    """Return the records of folds 1 to 9 that the table lists and the folder holds."""
    try:
        classes = {
            next(iter(row.values())): row["diagnostic_class"]
            for row in _read_table(folder / "scp_statements.csv")
        }
        cases = [
            Case(
                path=folder / f"{row['filename_hr']}.hea",
                patient=row["patient_id"],
                label=_label(set(ast.literal_eval(row["scp_codes"])), classes),
                is_test=int(row["strat_fold"]) == _TEST_FOLD,
                age=min(float(row["age"]), _OVER_89) if row["age"] else None,
                sex=_SEXES.get(row.get("sex", "")),
            )
            for row in _read_table(folder / TABLE)
            if int(row["strat_fold"]) <= _TEST_FOLD
        ]
    except FileNotFoundError as error:
        raise DataError(f"{folder} is not a PTB-XL folder: {error.filename} is missing") from None
    except (KeyError, ValueError, SyntaxError, TypeError, OSError, csv.Error) as error:
        raise DataError(f"the PTB-XL tables in {folder} cannot be read: {error!r}") from None
    present = tuple(case for case in cases if case.path.is_file())
    if not present:
        raise DataError(f"{folder} holds none of the 500 Hz records that {TABLE} lists")
    return Dataset(
        cases=present,
        source=f"PTB-XL (Wagner et al. 2020, CC BY 4.0): {len(present)} records of folds 1 to 9.",
        labels="Positive: any statement of class MI, or any code beginning ISC. "
        "Negative: NORM, with nothing positive and nothing of class STTC. The rest is other.",
        target=ISCHEMIA,
        split="Folds 1 to 8 train and fold 9 is the test set. No patient is in two folds.",
        is_published_split=True,
    )


def _read_table(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(read_text(path).splitlines()))


def _label(codes: set[str], classes: dict[str, str]) -> bool | None:
    found = {classes.get(code) for code in codes}
    if "MI" in found or any(code.startswith("ISC") for code in codes):
        return True
    return False if "NORM" in codes and "STTC" not in found else None
