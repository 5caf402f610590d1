"""Rhythm analysis: the class of each beat, the events between them, and the name of the rhythm."""
