"""Imported by a service's workers as they start, to make them fail in chosen ways.

The name of a session or of a patient chooses the failure.
"""

import os
import sys
import time


def fail_if(name, step):
    if name == f"raises{step}":
        raise ValueError("something about Ada Lovelace")
    if name == f"crashes{step}":
        os._exit(9)
    if name == f"hangs{step}":
        time.sleep(600)


def patch():
    from streamer import Monitor
    from streamer.service.worker.device import DeviceProcessor

    push, restore, view = Monitor.push, Monitor.restore, DeviceProcessor.view

    def faulty_push(monitor, frame, **more):
        if frame.index == 3000:
            fail_if(frame.session, "")
        return push(monitor, frame, **more)

    def faulty_restore(*arguments, **options):
        monitor = restore(*arguments, **options)
        fail_if(monitor.patient, " when restored")
        return monitor

    def faulty_view(processor):
        fail_if(processor.milestones().patient, " when viewed")
        return view(processor)

    Monitor.push, Monitor.restore, DeviceProcessor.view = faulty_push, faulty_restore, faulty_view


if "streamer.service.worker" in sys.orig_argv:
    patch()
