"""How many of the processor's cores this process may use."""

import os


def thread_count() -> int:
    """OMP_NUM_THREADS, which worker processes are given, or else the number of usable cores."""
    setting = os.environ.get("OMP_NUM_THREADS", "")
    if setting.isdigit() and int(setting) > 0:
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
