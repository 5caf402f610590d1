"""The load test: many devices in real time, and the service measured from outside."""
