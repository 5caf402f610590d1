"""The service: it receives frames, has worker processes analyse them, and sends out the results.

A message passes through `ingest`, `scheduling`, `worker` and `sinks`, in that order. `backends`
ties these together and stores their state, in SQLite on one machine or in JetStream as a cluster.
"""
