"""Reports on a span of one patient's stay: a summary as data, and a PDF with example ECGs."""
