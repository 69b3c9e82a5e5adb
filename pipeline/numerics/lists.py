"""Lists of discoveries at a false discovery rate."""

import numpy as np

from pipeline.numerics.checks import Flags, Floats


def longest_list(log_odds: Floats, fdr: float) -> Flags:
    """The most tests whose mean probability of being null is at most `fdr`."""
    order = np.argsort(doubt := np.exp(-np.logaddexp(0, log_odds)), kind="stable")
    rates = np.cumsum(doubt[order]) / np.arange(1, doubt.size + 1)
    decisions = np.zeros(doubt.size, bool)
    decisions[order[: np.count_nonzero(rates <= fdr)]] = True
    return decisions
