"""A setting of the C library's allocator. It lasts, so it is only for a process of our own."""

import ctypes
import platform

# the options of `mallopt`
TRIM_THRESHOLD = -1
MMAP_THRESHOLD = -3


def reuse_freed_memory() -> None:
    """Stop glibc from giving each freed matrix back to the system, which causes page faults."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(TRIM_THRESHOLD, 400_000_000)
        mallopt(MMAP_THRESHOLD, 200_000_000)
