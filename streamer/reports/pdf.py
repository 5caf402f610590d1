"""The report as a PDF."""

from streamer.views.stay import StayRecords


def pdf_report(records: StayRecords) -> bytes:
    """Return the PDF of a span: a page of findings, the worst example of each, and the lists."""
    from streamer.reports.pages.document import PdfDocument  # ReportLab is slow to import

    document = PdfDocument()
    document.add(records)
    return document.render()
