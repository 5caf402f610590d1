"""Writing ECG of any length as an EDF+ file or as a zip of WFDB files, a piece at a time.

The files do not name the patient, and their start time is UTC. Both formats are written here:
`edfio` needs the whole signal in memory, and importing `wfdb` would stall the service for a second.
"""
