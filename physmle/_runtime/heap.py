"""Keeps freed work arrays in the process for the length of a call, without retuning malloc.

glibc returns free memory at the top of its heap to the system, and must then fault those pages in
again for the next array. That costs the HODLR engine a quarter of its time. Free memory that lies
under a block in use is never returned.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

# glibc serves a large block by mmap, and not from the heap, until it has freed one of that size. That holds
# up to 32 MiB.
_BLOCK_BYTES = 31 << 20
# All but one of these blocks make up the memory that is kept for reuse.
_BLOCKS = 16


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """Keeps freed heap memory in the process within the context, by holding one block above it.

    The stretch under the block is allocated and freed untouched, and untouched pages cost nothing.
    """
    blocks = []
    with contextlib.suppress(MemoryError):
        np.empty(_BLOCK_BYTES, np.uint8)  # freed at once, so that the next blocks come from the heap
        blocks = [np.empty(_BLOCK_BYTES, np.uint8) for _ in range(_BLOCKS)]
    del blocks[:-1]  # the last and highest block is held until the context ends
    yield
