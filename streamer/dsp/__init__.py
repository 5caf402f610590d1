"""Signal processing: filters, beats, waves, leads and signal quality."""
