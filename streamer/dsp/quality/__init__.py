"""Checks that decide whether a lead, or a whole window, can be judged."""
