"""Features of a window: entropies, the cardiodynamicsgram, heterogeneity and morphology."""
