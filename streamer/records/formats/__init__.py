"""The file formats that can be read, each in a module or package of its own."""

from streamer.records.formats.dicom import DicomReader
from streamer.records.formats.edf import EdfReader
from streamer.records.formats.table.reader import TableReader
from streamer.records.formats.wfdb.reader import WfdbReader, WfdbSignalReader
from streamer.records.reader import Reader

READERS: list[Reader] = [
    WfdbReader(),
    TableReader(),
    DicomReader(),
    EdfReader(),
    WfdbSignalReader(),  # last, since it takes any file that has a WFDB header beside it
]
"""The first reader that recognises a file opens it."""
