"""Data sets, training recipes and evaluation. All of them drive the real `Monitor`."""
