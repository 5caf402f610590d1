"""Compressing whole-number signals without loss, for the archive and the strips."""
