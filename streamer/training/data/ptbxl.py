"""PTB-XL (Wagner et al. 2020), labelled as ischemic, normal or other."""

import ast
import csv
from pathlib import Path

from streamer.config.text_files import read_text
from streamer.inference.model import ISCHEMIA
from streamer.training.data.cases import Case, Dataset
from streamer.training.running import DataError

TABLE = "ptbxl_database.csv"

_TEST_FOLD = 9
_SEXES = {"0": "male", "1": "female"}
_OVER_89 = 90.0  # PTB-XL gives every age over 89 as 300

_Row = dict[str, str]


def read_ptbxl(folder: Path) -> Dataset:
    """Return the records of folds 1 to 9 that the table lists and the folder holds."""
    try:
        statements = {
            next(iter(row.values())): row for row in _read_table(folder / "scp_statements.csv")
        }
        cases = [
            _read_case(folder, row, statements)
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


def training_rows(folder: Path) -> list[tuple[Path, _Row]]:
    """Return the header and the table's row of each record outside the test folds."""
    headers = {case.path for case in read_ptbxl(folder).cases if not case.is_test}
    rows = [(folder / f"{row['filename_hr']}.hea", row) for row in _read_table(folder / TABLE)]
    return [(header, row) for header, row in rows if header in headers]


def _read_table(path: Path) -> list[_Row]:
    return list(csv.DictReader(read_text(path).splitlines()))


def _read_case(folder: Path, row: _Row, statements: dict[str, _Row]) -> Case:
    codes = {code: statements.get(code) for code in ast.literal_eval(row["scp_codes"])}
    kinds = frozenset(filter(None, (_kind(*each) for each in codes.items())))
    classes = {statement["diagnostic_class"] for statement in codes.values() if statement}
    is_normal = "NORM" in codes and "STTC" not in classes
    return Case(
        path=folder / f"{row['filename_hr']}.hea",
        patient=row["patient_id"],
        label=True if kinds else False if is_normal else None,
        kinds=kinds,
        is_test=int(row["strat_fold"]) == _TEST_FOLD,
        age=min(float(row["age"]), _OVER_89) if row["age"] else None,
        sex=_SEXES.get(row.get("sex", "")),
    )


def _kind(code: str, statement: _Row | None) -> str | None:
    if code.startswith("ISC"):
        return "ischemia"
    if not statement or statement["diagnostic_class"] != "MI":
        return None
    is_anterior = statement.get("diagnostic_subclass") == "AMI"
    return "anterior infarction" if is_anterior else "other infarction"
