"""Labelled ECG for the rhythm models: public databases, simulated rhythms, and added artefacts."""
