"""Estimators, selection, search, export and figures: arrays in, no records."""
