"""Let a task reuse the memory that it frees.

Dask starts workers with MALLOC_TRIM_THRESHOLD_ set, so that glibc returns memory at once. Every
temporary array then arrives as fresh pages, which costs a fit a quarter of its time. While a task
runs with memory to spare, this lifts the setting. A thread returns free pages every few seconds
instead, since results that were made in that time may be freed much later.
"""

import ctypes
import os
import platform
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import pyarrow as pa
from distributed import get_worker

# Freed memory that is kept counts against the worker's limit. Dask pauses at 0.8 of that.
SPARE_BELOW = 0.4
TRIM_SECONDS = 3.0
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's names for them
_DEFAULT_MMAP, _LARGEST_MMAP = 2**17, 2**25
_lock, _tasks = threading.Lock(), set[int]()


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Around a task. Where memory is short, it gives some back instead."""
    if not _has_spare_memory():
        pa.default_memory_pool().release_unused()  # reading Parquet leaves some 200 MB there
        yield
        return
    with _lock:
        if libc := _glibc():
            _tasks.add(threading.get_ident())
            libc.mallopt(_MMAP_THRESHOLD, _LARGEST_MMAP)
            libc.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_MMAP)
    try:
        yield
    finally:
        with _lock:
            _tasks.discard(threading.get_ident())
            if libc and not _tasks:
                libc.mallopt(_MMAP_THRESHOLD, _DEFAULT_MMAP)
                libc.mallopt(_TRIM_THRESHOLD, int(os.environ["MALLOC_TRIM_THRESHOLD_"]))


@cache
def _glibc() -> ctypes.CDLL | None:
    """None for another allocator, or one that is not set as Dask sets it."""
    is_as_dask_sets = (
        os.environ.get("MALLOC_TRIM_THRESHOLD_", "").isdigit()
        and "MALLOC_MMAP_THRESHOLD_" not in os.environ
        and get_worker().nanny is not None  # or the worker may be in the user's own process
    )
    if not is_as_dask_sets or platform.libc_ver()[0] != "glibc":
        return None
    libc = ctypes.CDLL(None)
    threading.Thread(target=_keep_trimming, args=[libc], name="hdfe_pml-trim", daemon=True).start()
    return libc


def _keep_trimming(libc: ctypes.CDLL) -> None:
    while True:
        time.sleep(TRIM_SECONDS)
        libc.malloc_trim(0)


def _has_spare_memory() -> bool:
    worker = get_worker()
    limit = worker.memory_manager.memory_limit
    return not limit or worker.monitor.get_process_memory() < SPARE_BELOW * limit
