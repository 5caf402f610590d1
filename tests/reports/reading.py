"""Reading a PDF as a ruler would: its text, and its lines in millimetres from the top left."""

import ctypes

import numpy as np
import pypdfium2
from pypdfium2 import raw

MM_PER_POINT = 25.4 / 72


def pages_of(content):
    return list(pypdfium2.PdfDocument(content))


def text_of(page):
    return " ".join(page.get_textpage().get_text_range().split())


def black_lines(page):
    """Return each black path that is not filled, as a list of its unbroken pieces of (x, y)."""
    paths = []
    for path in page.get_objects(filter=[raw.FPDF_PAGEOBJ_PATH]):
        colour = [ctypes.c_uint() for _ in "rgba"]
        fill, stroke = ctypes.c_int(), ctypes.c_int()
        raw.FPDFPageObj_GetStrokeColor(path, *colour)
        raw.FPDFPath_GetDrawMode(path, fill, stroke)
        if stroke.value and not fill.value and not any(each.value for each in colour[:3]):
            paths.append(_pieces(path, page.get_height()))
    return paths


def _pieces(path, page_height):
    matrix, pieces, x, y = path.get_matrix(), [], ctypes.c_float(), ctypes.c_float()
    for number in range(raw.FPDFPath_CountSegments(path)):
        segment = raw.FPDFPath_GetPathSegment(path, number)
        raw.FPDFPathSegment_GetPoint(segment, x, y)
        if raw.FPDFPathSegment_GetType(segment) == raw.FPDF_SEGMENT_MOVETO:
            pieces.append([])
        across, up = matrix.on_point(x.value, y.value)
        pieces[-1].append((across, page_height - up))
    return [MM_PER_POINT * np.array(piece) for piece in pieces]


def pulses_and_traces(page):
    """Return the calibration pulses, which have six points, and the pieces of each trace."""
    paths = black_lines(page)
    pulses = [path[0] for path in paths if sum(map(len, path)) == 6]
    return pulses, [path for path in paths if sum(map(len, path)) > 100]
