"""Measure the memory that this process may use: the machine's, or less if a limit applies."""

import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_PROCESS = Path("/proc/self")


class MemoryLimit(NamedTuple):
    """The total and the free memory, in bytes.

    ``free`` changes from moment to moment, so a choice that affects the draws must use ``total``.
    """

    total: int
    free: int


class _CgroupFiles(NamedTuple):
    limit: str
    usage: str
    cache_keys: tuple[str, ...]  # These lines of memory.stat count cached files.


_CGROUP_FILES = {
    "cgroup": _CgroupFiles(
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
    "cgroup2": _CgroupFiles("memory.max", "memory.current", ("active_file", "inactive_file")),
}


def measure_memory() -> MemoryLimit:
    """Return the tightest of the machine's memory, the process's limits and its container's."""
    machine = psutil.virtual_memory()
    bounds = [MemoryLimit(machine.total, machine.available)]
    if sys.platform == "linux":  # macOS accepts process limits, but does not enforce them.
        bounds += [*_read_process_limits(), *_read_cgroup_limits()]
    return MemoryLimit(
        min(each.total for each in bounds), max(min(each.free for each in bounds), 0)
    )


def _read_process_limits() -> Iterator[MemoryLimit]:
    """Yield the limits that ``ulimit -v`` and ``ulimit -d`` set."""
    process = psutil.Process()
    used = process.memory_info()
    for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        limit, _ = process.rlimit(kind)
        if limit != psutil.RLIM_INFINITY:
            yield MemoryLimit(limit, limit - size)


def _read_cgroup_limits() -> Iterator[MemoryLimit]:
    """Yield the limits of control groups, which Docker, Kubernetes, Slurm and systemd all use."""
    for folder, files in _find_cgroups():
        stats = dict(line.split() for line in _read(folder / "memory.stat").splitlines())
        # The usage includes cached files, which the kernel drops before it kills a process.
        cached = sum(int(stats.get(key, 0)) for key in files.cache_keys)
        used = int(_read(folder / files.usage) or 0) - cached
        # Version 1 also reports the limit of ancestors that a container cannot see.
        for limit in (_read(folder / files.limit), stats.get("hierarchical_memory_limit", "")):
            if limit.isdigit():  # Version 2 writes "max" where there is no limit.
                yield MemoryLimit(int(limit), int(limit) - used)


def _find_cgroups() -> Iterator[tuple[Path, _CgroupFiles]]:
    """Yield this process's control group and its ancestors, since the limit of each applies."""
    groups = {}
    for line in _read(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read(_PROCESS / "mountinfo").splitlines():
        fields = line.split(" ")
        root, mount_point, kind, options = fields[3], fields[4], fields[-3], fields[-1]
        if kind in groups and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container mounts only its own part of the hierarchy, which begins at ``root``.
            group = groups[kind]
            inner = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            for level in (inner, *inner.parents):
                yield Path(mount_point, level), _CGROUP_FILES[kind]


def _read(path: Path) -> str:
    """Return a file's text. One that is missing or forbidden reads as empty, and sets no limit."""
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
