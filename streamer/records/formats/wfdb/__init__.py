"""WFDB records, as PhysioNet publishes them."""
