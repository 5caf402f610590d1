"""Reading ECG recordings from files. `reader.py` says how to add a format."""
