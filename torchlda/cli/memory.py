"""The C allocator's settings. They hold for the whole process, so only the command line changes them."""

import ctypes
import platform

TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3  # the options of `mallopt`


def reuse_freed_memory() -> None:
    """By default glibc returns each large matrix to the system, and page faults then slow a map down."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(TRIM_THRESHOLD, 400_000_000)
        mallopt(MMAP_THRESHOLD, 200_000_000)
