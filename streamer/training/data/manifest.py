"""A user's own cases: a CSV file of record, label and patient."""

from dataclasses import replace
from pathlib import Path

from streamer.protocol.control import is_male
from streamer.training.data.cases import Case, Dataset
from streamer.training.data.manifest_table import Manifest, Row, normalised, number
from streamer.training.running import DataError


def read_manifest(path: Path, positive: str | None = None) -> Dataset:
    """Read a manifest. If `positive` names a label, all other labels are negative."""
    manifest = Manifest(path, ("record",), ("age", "sex", "lvef"), positive)
    listed: set[Path] = set()

    def read_case(row: Row) -> Case:
        case = _read_case(manifest, row)
        if case.path in listed:
            raise ValueError(f"{row['record']!r} is listed twice")
        listed.add(case.path)
        return case

    cases = manifest.read_each(read_case)
    return Dataset(
        cases=tuple(cases),
        source=f"The manifest {path.name}: {len(cases)} records.",
        labels=manifest.labels,
        target=f"the training cases labelled {positive or 'positive'}",
        split=manifest.split,
    )


def reject_positive(path: Path, positive: str | None) -> None:
    """Raise `DataError` if `--positive` was given with a database, which has its own labels."""
    if positive is not None:
        raise DataError(f"--positive is for a manifest, and {path} is not one")


def _read_case(manifest: Manifest, row: Row) -> Case:
    male = is_male(normalised(row.get("sex", "")))
    if male is None and row.get("sex"):
        raise ValueError(f"the sex {row['sex']!r} is not male, female, m, f or empty")
    return replace(
        manifest.case(row, "record"),
        age=number(row, "age"),
        sex=None if male is None else "male" if male else "female",
        lvef=number(row, "lvef"),
    )
