"""Files that users supply: recordings (WFDB, EDF, DICOM, text), settings and credentials."""
