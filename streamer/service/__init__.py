"""The service: transport, workers, metrics and the embedded broker."""
