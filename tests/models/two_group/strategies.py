import numpy as np
from hypothesis import strategies as st

from pipeline import Belief


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


def random_belief(rng, n):
    """Toss-ups to near-certainties, point and composite hypotheses, in either order."""

    def variances():
        return np.where(rng.random(n) < 0.3, 0, 10 ** rng.uniform(-3, 1, n))

    log_odds = rng.normal(size=n) * 10 ** rng.uniform(-2, 0.7, n)
    gaps = rng.choice([-1, 0, 1], n, p=[0.3, 0.1, 0.6]) * 10 ** rng.uniform(-1, 0.7, n)
    return Belief(1 / (1 + np.exp(-log_odds)), 2.0, 2.0 + gaps, variances(), variances())


def beliefs(fewest=1, most=1):
    seeds, sizes = st.integers(0, 2**32), st.integers(fewest, most)
    return st.builds(lambda seed, n: random_belief(np.random.default_rng(seed), n), seeds, sizes)
