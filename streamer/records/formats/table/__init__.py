"""Delimited text files (CSV, TSV), as devices and spreadsheets write them."""
