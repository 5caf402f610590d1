"""Analysing signal that came late, from the archive, in a process of low priority."""
