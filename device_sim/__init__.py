"""Simulated ECG gateways, which replay recordings or simulate patients."""
