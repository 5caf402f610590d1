"""Telling further receivers of an urgent alert that nobody has seen, or an unmonitored patient."""
