"""Finding the rows of a table that repeat, so that each is worked on once."""

from functools import partial

import numpy as np
from pandas import factorize

from pipeline.numerics.checks import Floats, Integers

# The hash table would otherwise start as large as the column, and miss the processor's cache.
_factorize = partial(factorize, size_hint=256)


def distinct_rows(*columns: Floats) -> tuple[Integers, Integers]:
    """An index to one of each distinct row, and for every row its place in that index.

    Hashing makes this several times faster than `np.unique`, which sorts.
    """
    codes, count = np.zeros(columns[0].size, np.int64), min(columns[0].size, 1)
    for column in columns:
        if (column != column[:1]).any():
            own, values = _factorize(column)
            codes, seen = _factorize(codes * values.size + own) if count > 1 else (own, values)
            count = seen.size
    index = np.empty(count, np.int64)
    index[codes] = np.arange(codes.size)
    return index, codes
