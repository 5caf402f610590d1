"""PTB-XL (Wagner et al. 2020), labelled as ischemic or normal."""

import ast
import csv
from dataclasses import dataclass
from pathlib import Path

from streamer.records.decoding import read_text
from streamer.training.running import DataError

TRAINING_FOLDS = range(1, 9)
TEST_FOLD = 9
LABEL_RULE = (
    "Ischemic: any statement of class MI, or any code beginning ISC. "
    "Normal: NORM, with nothing ischemic and nothing of class STTC. Others are left out."
)


@dataclass(frozen=True)
class Case:
    """One record. PTB-XL's folds keep each patient's records together."""

    number: int
    path: Path
    fold: int
    age: float | None
    is_ischemic: bool | None

    def __str__(self) -> str:
        return str(self.path)


def read_cases(folder: Path) -> list[Case]:
    """Return the records that the table lists and the folder holds."""
    try:
        classes = {
            next(iter(row.values())): row["diagnostic_class"]
            for row in _read_table(folder / "scp_statements.csv")
        }
        cases = [
            Case(
                number=int(row["ecg_id"]),
                path=folder / f"{row['filename_hr']}.hea",
                fold=int(row["strat_fold"]),
                age=float(row["age"]) if row["age"] else None,
                is_ischemic=_label(set(ast.literal_eval(row["scp_codes"])), classes),
            )
            for row in _read_table(folder / "ptbxl_database.csv")
        ]
    except FileNotFoundError as error:
        raise DataError(f"{folder} is not a PTB-XL folder: {error.filename} is missing") from None
    except (KeyError, ValueError, SyntaxError, TypeError, OSError) as error:
        raise DataError(f"the PTB-XL tables in {folder} cannot be read: {error!r}") from None
    return [case for case in cases if case.path.is_file()]


def labelled(cases: list[Case], folds: range, at_least: int) -> list[Case]:
    """Return the ischemic and normal cases of some folds, if there are enough of each."""
    chosen = [case for case in cases if case.fold in folds and case.is_ischemic is not None]
    ischemic = sum(bool(case.is_ischemic) for case in chosen)
    if min(ischemic, len(chosen) - ischemic) < at_least:
        raise DataError(
            f"folds {folds[0]} to {folds[-1]} hold {ischemic} ischemic and "
            f"{len(chosen) - ischemic} normal records at 500 Hz; "
            f"at least {at_least} of each are needed"
        )
    return chosen


def _read_table(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(read_text(path).splitlines()))


def _label(codes: set[str], classes: dict[str, str]) -> bool | None:
    found = {classes.get(code) for code in codes}
    if "MI" in found or any(code.startswith("ISC") for code in codes):
        return True
    return False if "NORM" in codes and "STTC" not in found else None
