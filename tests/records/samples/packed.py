"""Small packed files."""

import gzip
import zipfile

import numpy as np

SIGNAL_MV = np.sin(np.arange(600) / 9).round(3)
TABLE = "Sample rate,250 Hz\nII (mV)\n" + "".join(f"{value}\n" for value in SIGNAL_MV)


def write_gzip(folder):
    (path := folder / "night.csv.gz").write_bytes(gzip.compress(TABLE.encode(), mtime=0))
    return path


def write_zip(folder, members=None):
    members = members or {"export/ecg.csv": TABLE, "export/README": "Your data."}
    with zipfile.ZipFile(path := folder / "night.zip", "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return path


SAMPLES = {"gzip": write_gzip, "zip": write_zip}
