"""How much memory this process may still take."""

import psutil
from distributed.system import memory_limit


def free_memory() -> int:
    """In bytes: the least of what the machine has free, and what a container or a queue allows."""
    own = psutil.Process().memory_info()
    free = [psutil.virtual_memory().available, memory_limit() - own.rss]
    if hasattr(psutil, "RLIMIT_AS") and (limit := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(limit - own.vms)
    return int(min(free))
