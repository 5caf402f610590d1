"""Small text, JSON and Excel files in the layouts of devices, all with the same 250 Hz signal."""

import json
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

_N = np.arange(600)
SIGNAL_UV = np.round(1000 * np.exp(-(((_N % 200 - 90) / 4) ** 2)) + 80 * np.sin(_N / 7)).astype(int)
START_MS = 1_709_283_600_000
_PACKETS = list(enumerate(SIGNAL_UV.reshape(-1, 20).tolist()))
_FITBIT_COUNTS = [round(uv * 10.922) for uv in SIGNAL_UV.tolist()]
_FITBIT_READING = {
    "waveformSamples": _FITBIT_COUNTS,
    "samplingFrequencyHz": "250",
    "scalingFactor": 10922,
}
_OPENSIGNALS = {
    "sensor": ["EDA", "ECG"],
    "column": ["nSeq", "I1", "A1", "A2"],
    "resolution": [4, 1, 10, 10],
    "device": "bitalino_rev",
    "sampling rate": 250,
    "date": "2024-3-1",
    "time": "9:0:0.0",
}


def _rows(header, row):
    return header + "".join(f"{row(n, int(uv))}\n" for n, uv in enumerate(SIGNAL_UV))


def _polar_line(k, packet):
    data = [{"voltage": uv, "timeStamp": (20 * k + n) * 4_000_000} for n, uv in enumerate(packet)]
    heart_rate = {"dataType": "HR", "data": [{"value": 75, "timeStamp": 0}]}
    return f"{json.dumps({'dataType': 'ECG', 'data': data})}\n{json.dumps(heart_rate)}\n"


def _movesense_packet(k, packet):
    return {"ecg": {"Timestamp": 80 * k, "Samples": [round(uv / 0.38147) for uv in packet]}}


TEXTS = {
    "plain.csv": _rows("time (s),II (mV)\n", lambda n, uv: f"{n / 250},{uv / 1000}"),
    "brackets.csv": _rows("fs,250\nII (uV)\n", lambda n, uv: f"({-uv})" if uv < 0 else uv),
    "no_suffix": _rows("", lambda n, uv: f"{START_MS + 4 * n} {n % 16} {n // 99 % 2} {uv}"),
    "packets.csv": _rows("timestamp,ecg_uV\n", lambda n, uv: f"{START_MS + n // 20 * 80},{uv}"),
    "lists.csv": "time_ms,ecg_uV\n" + "".join(f'{80 * k},"{p}"\n' for k, p in _PACKETS),
    "sensor_logger.txt": _rows(
        "Phone timestamp;sensor timestamp [ns];ecg [uV]\n",
        lambda n, uv: f"2024-03-01T09:00:{n // 73 * 0.292:06.3f};{n * 4_000_000};{uv}",
    ),
    "long.csv": _rows(
        "time_ms,source,value,unit\n",
        lambda n, uv: f"{4 * n},ECG,{uv},uV" + f"\n{4 * n},Heart Rate,75,bpm" * (n % 100 == 0),
    ),
    "polar.jsonl": "".join(_polar_line(k, packet) for k, packet in _PACKETS),
    "movesense.json": json.dumps({"data": [_movesense_packet(k, p) for k, p in _PACKETS]}),
    "movesense.csv": _rows(
        "   ECG    01.03.2409.00.00250\nTimestamp,Sample\n",
        lambda n, uv: f"{START_MS / 1000 + n / 250:.4f},{round(uv / 0.38147)}",
    ),
    "opensignals.txt": _rows(
        f"# OpenSignals Text File Format\n# {json.dumps({'0': _OPENSIGNALS})}\n# EndOfHeader\n",
        lambda n, uv: f"{n % 16}\t0\t{n * n % 700}\t{512 + round(uv * 1024 / 3000)}\t",
    ),
    "shimmer.csv": _rows(
        '"sep=\t"\nS_Timestamp_Unix_CAL\tS_ECG_EMG_Status1_CAL\tS_ECG_LL-RA_24BIT_CAL\t\n'
        "ms\tno_units\tmV\t\n",
        lambda n, uv: f"{START_MS + 4 * n}\t128\t{uv / 1000}\t",
    ),
    "openbci.txt": _rows(
        "%OpenBCI Raw EXG Data\n%Sample Rate = 250 Hz\n"
        "Sample Index, EXG Channel 0, EXG Channel 1, Timestamp\n",
        lambda n, uv: f"{n % 256}, {uv}, -187500.02, {1709283600 + n // 30 * 0.12 + n % 30 / 1e5}",
    ),
    "withings.csv": "date,type,frequency,duration,wearposition,signal\n"
    f'2024-03-01 09:00:00,ecg,250,2,Left Wrist,"{",".join(map(str, SIGNAL_UV))}"\n',
    "withings_cuff.csv": "date,type,frequency,duration,wearposition,signal\n"
    f'2024-03-01 09:00:00,1,250,2,3,"{(SIGNAL_UV / 1000).tolist()}"\n',
    "fitbit.csv": "reading_id,result_classification,heart_rate,waveform_samples\n"
    f"a1,NSR,75,[{'  '.join(map(str, _FITBIT_COUNTS))}]\n",
    "fitbit.json": json.dumps({"ecgReadings": [_FITBIT_READING]}),
    "quoted.json": json.dumps({"fs": "250", "ecg_uV": [str(uv) for uv in SIGNAL_UV]}),
    "openbci_4.txt": _rows(
        "%OpenBCI Raw EEG Data\n%Number of channels = 4\n%Sample Rate = 250.0 Hz\n",
        lambda n, uv: (
            f"{n % 256}, {uv}, 0, 0, 0, {n % 7}, 0, 1, 09:00:{n / 250:06.3f}, "
            + str(START_MS + 4 * n)
        ),
    ),
    "brainflow.csv": _rows(
        "",
        lambda n, uv: (
            f"{n % 256:.6f}\t{uv}\t0\t0\t0\t{n * n % 97}"
            + "\t0" * 7
            + f"\t{START_MS / 1000 + n / 250:.6f}\t0"
        ),
    ),
    "shimmer_ticks.csv": _rows(
        "Timestamp\tTimestamp\tECG LL-RA\nRAW\tCAL\tCAL\nNo unit\tmSecs\tmVolts\n",
        lambda n, uv: f"{n * 131 % 65536}\t{4 * n}\t{uv / 1000}",
    ),
    "millis.txt": _rows("Starting...\n", lambda n, uv: f"{300 + 4 * n},{uv}"),
    "watch_markup.csv": _rows(
        '<b>Nimi</b>,Quux\nLaite,"Watch6,7"\nTaajuus,<b>250</b> Hz\nKytkentä,I,a\nYksikkö,mV,b\n',
        lambda n, uv: f"{uv / 1000:.4f}".replace(".", ","),
    ),
    "watch.csv": _rows(
        "Nimi,Zebedee Quux\nTallennettu,2024-03-01 09:00:00 +0200\nTaajuus,250,0 hertsiä\n\n"
        "Kytkentä,Kytkentä I\nYksikkö,µV\n\n",
        lambda n, uv: f"{uv},001",
    ),
    "monitor.log": _rows("", lambda n, uv: f"09:00:{n // 8 * 0.032:06.3f} -> ecg:{uv}"),
}


def write_workbook(path, rows, last_cell=""):
    main = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    links = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    package = "http://schemas.openxmlformats.org/package/2006/relationships"
    text, number = '<c t="inlineStr"><is><t>{}</t></is></c>', "<c><v>{}</v></c>"
    cells = ("".join((text if isinstance(x, str) else number).format(x) for x in r) for r in rows)
    data = "".join(f"<row>{row}</row>" for row in [*cells, last_cell])
    link = '<Relationships xmlns="{}"><Relationship Id="r" Type="{}" Target="{}"/></Relationships>'
    parts = {
        "_rels/.rels": link.format(package, f"{links}/officeDocument", "xl/workbook.xml"),
        "xl/workbook.xml": f'<workbook xmlns="{main}" xmlns:r="{links}"><sheets>'
        '<sheet name="ECG" sheetId="1" r:id="r"/></sheets></workbook>',
        "xl/_rels/workbook.xml.rels": link.format(
            package, f"{links}/worksheet", "worksheets/a.xml"
        ),
        "xl/worksheets/a.xml": f'<worksheet xmlns="{main}">'
        f"<sheetData>{data}</sheetData></worksheet>",
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in parts.items():
            archive.writestr(zipfile.ZipInfo(name), part, zipfile.ZIP_DEFLATED)
    return path


def _workbook(folder):
    rows = [(n / 250, int(uv) / 1000) for n, uv in enumerate(SIGNAL_UV)]
    return write_workbook(folder / "book.xlsx", [("time (s)", "II (mV)"), *rows])


def _text_writer(name):
    def write(folder):
        (folder / name).write_text(TEXTS[name], encoding="utf-8")
        return folder / name

    return write


SAMPLES: dict[str, Callable[[Path], Path]] = {name: _text_writer(name) for name in TEXTS}
SAMPLES["book.xlsx"] = _workbook
