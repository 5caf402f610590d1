"""The load test: it runs many devices in real time, and measures the service from outside."""
