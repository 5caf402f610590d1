"""Labelled records, and the features of them and of their degraded copies."""
