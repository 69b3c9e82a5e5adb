"""Lists of discoveries: at a false discovery rate, or of a given length."""

import numpy as np

from pipeline.numerics.checks import Flags, Floats


def longest_list(log_odds: Floats, fdr: float) -> Flags:
    """The most tests whose mean probability of being null is at most `fdr`."""
    order = np.argsort(doubt := np.exp(-np.logaddexp(0, log_odds)), kind="stable")
    rates = np.cumsum(doubt[order]) / np.arange(1, doubt.size + 1)
    decisions = np.zeros(doubt.size, bool)
    decisions[order[: np.count_nonzero(rates <= fdr)]] = True
    return decisions


def most_probable(log_odds: Floats, length: int) -> Flags:
    decisions = np.zeros(log_odds.size, bool)
    decisions[np.argsort(-log_odds, kind="stable")[:length]] = True
    return decisions
