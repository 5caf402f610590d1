"""Drawing the PDF. Only this package uses ReportLab. Lengths are millimetres from the top left."""
