"""What runs in a worker process. It knows nothing of brokers, disks or the time of day."""
