"""The file formats that can be read, each in a module or package of its own."""

from streamer.records.formats.arrays import NpyReader
from streamer.records.formats.dicom.reader import DicomReader
from streamer.records.formats.edf.reader import EdfReader
from streamer.records.formats.ishne import IshneReader
from streamer.records.formats.matlab import MatReader
from streamer.records.formats.scp.reader import ScpReader
from streamer.records.formats.table.json_lines import JsonLinesReader
from streamer.records.formats.table.reader import TableReader
from streamer.records.formats.table.spreadsheet import SpreadsheetReader
from streamer.records.formats.wfdb.reader import WfdbReader, WfdbSignalReader
from streamer.records.formats.xml.reader import XmlReader
from streamer.records.reader import Reader

READERS: list[Reader] = [
    WfdbReader(),
    DicomReader(),
    EdfReader(),
    XmlReader(),
    ScpReader(),
    IshneReader(),
    NpyReader(),
    MatReader(),
    SpreadsheetReader(),
    JsonLinesReader(),
    TableReader(),
    WfdbSignalReader(),  # last, since it takes any file that has a WFDB header beside it
]
"""The first reader that recognises a file opens it."""
