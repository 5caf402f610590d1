"""Recordings on disk: WFDB, EDF, DICOM and delimited text."""
