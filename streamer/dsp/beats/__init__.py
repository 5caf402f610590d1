"""Finding beats, grouping them by shape, and measuring the median beat's waves."""
