"""How many cores this process can use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def usable_cores(root: Path = Path("/")) -> float:
    """Return the cores of the CPU affinity, or the tightest quota of a cgroup if that is less."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return min([cores, *filter(None, map(_quota_cores, _cgroup_folders(root)))])


def _cgroup_folders(root: Path) -> Iterator[Path]:
    """Yield the folders of this process's cgroups, and of their parents if those are mounted."""
    groups = {}
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _lines(root / "proc/self/mountinfo"):
        with suppress(ValueError, KeyError):
            mount, _, system = line.partition(" - ")
            (top, place), (kind, *_, options) = mount.split()[3:5], system.split()
            own = groups[kind]
            if kind == "cgroup2" or "cpu" in options.split(","):
                # A container may have only its own group mounted, under another name.
                inner = own.relative_to(top) if own.is_relative_to(top) else PurePosixPath()
                yield from (root / place.lstrip("/") / each for each in (inner, *inner.parents))


def _quota_cores(folder: Path) -> float | None:
    words = " ".join(_lines(folder / "cpu.max")).split() or [
        *_lines(folder / "cpu.cfs_quota_us"),
        *_lines(folder / "cpu.cfs_period_us"),
    ]
    with suppress(ValueError, ZeroDivisionError):  # no quota is "max", or -1
        quota_us, period_us = map(int, words)
        return quota_us / period_us if quota_us > 0 else None
    return None


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []
