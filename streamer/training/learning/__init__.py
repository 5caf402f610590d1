"""Estimators, feature selection, searches, export and metrics. They see arrays, never records."""
