"""The worker processes, which run the monitors. A worker uses no broker, disk or clock."""
