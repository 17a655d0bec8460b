"""Refusing work that would not fit in memory, before it starts."""

import os
from pathlib import Path

import torch

_ALWAYS_FITS = 2**26  # bytes; small work is spared the cost of reading the free memory
_CGROUP_FILES = (  # a container's limit, usage and statistics, under cgroup v2 and then v1
    ("memory.max", "memory.current", "memory.stat"),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat"),
)


def available_bytes(device: torch.device) -> float:
    """Measure the free memory on `device`, or give infinity where there is no way to tell."""
    if device.type == "cuda" and torch.cuda.is_available():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return float(torch.cuda.mem_get_info(device)[0] + cached)
    return min(_host_bytes(), _container_bytes()) if device.type == "cpu" else float("inf")


def fits(entries: float, device: torch.device) -> bool:
    """Say whether so many float64 numbers can be allocated."""
    return 8 * entries <= _ALWAYS_FITS or 8 * entries <= available_bytes(device)


def require(entries: float, device: torch.device, work: str, remedy: str) -> None:
    """Refuse `work` if its float64 numbers would not fit."""
    if not fits(entries, device):
        raise ValueError(
            f"{work} needs {8 * entries / 1e9:,.1f} GB of memory, and {device} has "
            f"{available_bytes(device) / 1e9:,.1f} GB available. {remedy}"
        )


def _field(path: Path, name: str) -> float:
    return float(dict(line.split()[:2] for line in path.read_text().splitlines())[name])


def _host_bytes() -> float:
    try:
        return 1024 * _field(Path("/proc/meminfo"), "MemAvailable:")
    except (OSError, KeyError, ValueError):
        pass
    try:
        return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, OSError, ValueError):
        return float("inf")


def _container_bytes() -> float:
    for names in _CGROUP_FILES:
        limit, used, detail = (Path("/sys/fs/cgroup", name) for name in names)
        try:
            # The kernel gives cached files back on demand.
            cached = _field(detail, "inactive_file") + _field(detail, "active_file")
            return float(limit.read_text()) - float(used.read_text()) + cached
        except (OSError, KeyError, ValueError):
            continue
    return float("inf")
