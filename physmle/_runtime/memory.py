"""Finds how much memory is free, and refuses work that would not fit in it."""

import contextlib
import os
import re
import resource
from pathlib import Path

from physmle._messages.errors import InputError, argument

# Work that needs fewer bytes than this is never refused, unless the caller states a limit.
_TRIFLING_BYTES = 50e6


def require_memory(needed: float, what: str, advice: str, memory: float | None = None) -> None:
    """Raises an InputError if some work needs more bytes than this rank may use.

    Args:
        needed: An estimate of the bytes that the work takes at its peak.
        what: The work, as the subject of the message.
        advice: How the user can make it smaller.
        memory: The bytes that this rank may use under the keyword `max_memory`. With None, it may use what
            is free.
    """
    if needed < (_TRIFLING_BYTES if memory is None else memory):
        return
    if memory is None:
        memory = free_memory()
    else:
        advice += f", or see {argument('max_memory')}"
    if needed > memory:
        raise InputError(
            f"{what} is too large: it would need about {needed / 1e9:.3g} GB of memory, and a rank may use "
            f"{memory / 1e9:.3g} GB; {advice}"
        )


def free_memory(processes: int = 1) -> float:
    """Returns the bytes available here, within the limits of a container, a batch job and `ulimit`.

    A `ulimit` applies to each process separately, so it is multiplied by `processes`.
    """
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with contextlib.suppress(OSError, IndexError):
        kilobytes = re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())[0]
        limits.append(1024 * float(kilobytes))
    with contextlib.suppress(OSError, IndexError):
        group = Path(re.findall(r"^0::/(.*)", Path("/proc/self/cgroup").read_text(), re.MULTILINE)[0])
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                limits.append(float((Path("/sys/fs/cgroup") / folder / "memory.max").read_text()))
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit, _ = resource.getrlimit(kind)
        with contextlib.suppress(OSError, IndexError):
            used = re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]
            if limit != resource.RLIM_INFINITY:  # it holds for each process alone
                limits.append((limit - 1024 * float(used)) * processes)
    return min(limits)
