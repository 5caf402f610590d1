"""Labelled records, their augmented copies, and the features of both."""
