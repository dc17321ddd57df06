"""The memory that processes on this host may take: the machine's, within the limits of cgroups and of Slurm."""

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")
# By the type of file system. Past `memory.high` a process is slowed to a crawl.
LIMIT_FILES = {"cgroup": ["memory.limit_in_bytes"], "cgroup2": ["memory.max", "memory.high"]}


def host_memory() -> int | None:
    """In bytes, or None if the system does not say."""
    physical = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")] if hasattr(os, "sysconf") else []
    return min((limit for limit in (*physical, *_cgroup_limits(), *_slurm_limits()) if limit > 0), default=None)


def in_use() -> dict[str, int]:
    """The bytes that this process holds by each of Linux's measures, such as VmRSS. Other systems give none."""
    return {name: 1024 * int(size) for name, size in re.findall(r"(Vm\w+):\s*(\d+) kB", _read(PROCESS / "status"))}


def _slurm_limits() -> list[int]:
    """Not every cluster enforces them through cgroups. Slurm counts in MiB, and 0 is no limit."""
    per_node, per_cpu, cpus = (
        _number(os.getenv(f"SLURM_{name}", "")) for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return [per_node * 2**20, per_cpu * cpus * 2**20]


def _cgroup_limits() -> Iterator[int]:
    """Those of the process's groups, and of every group above them that can be seen from here."""
    groups = {}
    for _, controllers, group in re.findall(r"^(\d+):(.*?):(.*)$", _read(PROCESS / "cgroup"), re.MULTILINE):
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    mounts = re.findall(r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) ", _read(PROCESS / "mountinfo"), re.MULTILINE)
    for root, mount, kind in mounts:
        if kind in groups:
            # A container has only a part of the tree mounted.
            inner = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else PurePosixPath()
            for folder in (inner, *inner.parents):
                yield from (_number(_read(Path(mount, folder, name))) for name in LIMIT_FILES[kind])


def _read(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""


def _number(text: str) -> int:
    return int(text) if text.strip().isdecimal() else 0
