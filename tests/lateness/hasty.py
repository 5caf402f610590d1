"""Makes a service count results as late after 2 s, so that a test need not wait for 10."""

import sys

if "serve" in sys.orig_argv:  # and not in its workers
    from streamer.service.lateness import sharing, watch

    watch.LATE_S, watch._HOLD_S, watch._TICK_S, sharing._EVERY_S = 2.0, 0.5, 0.2, 0.2
