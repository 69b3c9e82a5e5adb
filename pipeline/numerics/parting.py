"""Copying the flagged entries of an array to the front of another, in their order.

No compiler vectorises that loop, though some processors have an instruction for it.
"""

import numpy as np
from numpy.typing import NDArray

from pipeline.numerics.checks import Flags
from pipeline.numerics.compiled import borrowing, primitive


@borrowing
def pack(
    source: NDArray[np.generic], flags: Flags, wanted: bool, target: NDArray[np.generic]
) -> int:
    """Copy the entries whose flag is `wanted`, and count them. `target` may be `source` itself.

    Entries have 32 or 64 bits. Both arrays must be at least as long as `flags`, and the rest of
    that much of `target` is spoilt.
    """
    done, count = _pack_blocks(source, flags, wanted, target)
    for i in range(done, flags.size):  # Without a branch, which would often be mispredicted.
        target[np.uint64(count)] = source[np.uint64(i)]
        count += flags[np.uint64(i)] == wanted
    return int(count)


@borrowing
def flagged(flags: Flags, places: NDArray[np.uint32]) -> int:
    """List the true flags' places, and count them."""
    for i in range(flags.size):
        places[i] = i
    return pack(places, flags, True, places)


def _no_blocks(*arguments: object) -> tuple[int, int]:
    return 0, 0


_pack_blocks = primitive("pack_blocks", _no_blocks)
