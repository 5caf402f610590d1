"""Shortcuts for several instances."""

from tests.brokers import wait_for


def owned(instances):
    return [instance.metric("ecg_partitions_owned") for instance in instances]


def settle(serve, nats, count, *arguments):
    """Start instances, and return them once they have even shares."""
    instances = [serve(*arguments, **nats.where) for _ in range(count)]
    for instance in instances:
        instance.wait_until_ready()
    wait_for(lambda: owned(instances) == [64 // count] * count, "even shares")
    return instances
