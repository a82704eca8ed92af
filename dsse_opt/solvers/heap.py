"""Speed up a long series by reusing freed memory. This changes no result.

Each iteration on a stack of snapshots makes and frees arrays of a few MB. By default glibc returns
those to the system, and the next iteration pays a page fault for every 4 kB of them again. That was
a quarter of a day's time on a feeder of 55 customers.
"""

from __future__ import annotations

from functools import cache

import numpy as np

# Once a block has been freed, glibc takes smaller ones from its heap, and keeps twice that much
# free: see M_MMAP_THRESHOLD in mallopt(3). It does so for blocks of up to 32 MiB.
_BLOCK_BYTES = 30 * 2**20


@cache
def keep_freed_memory() -> None:
    """Allocate one large block and free it. It is never written to, so it costs no memory."""
    np.empty(_BLOCK_BYTES, np.uint8)
