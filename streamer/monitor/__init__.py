"""The monitor of one device: frames in, results and alerts out."""
