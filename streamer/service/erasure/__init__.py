"""Erasing a patient: the request, and the work that follows it."""
