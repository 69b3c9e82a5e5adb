"""A set of tests with their prior, their costs and the limits on measuring them."""

import math
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from pipeline.inference.checks import Floats, Integers
from pipeline.inference.compiled import compiled
from pipeline.models.two_group.belief import FIELDS, Belief, log_likelihood_ratio, update


@dataclass(frozen=True, eq=False)
class Problem:
    """`prior` is scalar or has an entry a test; so is `max_units`, the cap over all stages."""

    prior: Belief
    n: int
    noise_var: float = 1.0
    miss_cost: float = 1.0
    whole_units: bool = False
    max_units: Floats | float | None = None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Leaves out the cached arrays, which would make every task as large as n.
        return Problem, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def columns(self) -> Floats:
        """The prior as rows (log-odds, mu0, mu1, var0, var1): one column if all tests share it."""
        columns = self.prior._columns()
        return columns[:, :1].copy() if (columns == columns[:, :1]).all() else columns

    @property
    def homogeneous(self) -> bool:
        return bool(self.columns.shape[1] == 1)

    @cached_property
    def classes(self) -> tuple[Floats, Integers]:
        """The distinct priors, a row each, and the class of each test."""
        priors, members = np.unique(self.columns.T, axis=0, return_inverse=True)
        return priors, np.broadcast_to(members.ravel(), self.n).astype(np.int64)

    @cached_property
    def caps(self) -> Floats | None:
        if self.max_units is None:
            return None
        caps = np.broadcast_to(self.max_units, self.n).astype(np.float64)
        return np.floor(caps) if self.whole_units else caps

    def log_odds(self, spent: Floats, mean: Floats) -> Floats:
        """The posterior log-odds, given each test's total units and its mean reading."""
        return _log_odds(self.columns, spent, mean, self.noise_var)

    def posterior(self, spent: Floats, mean: Floats) -> Belief:
        return update(self.prior, spent, mean, self.noise_var)

    def subset(self, tests: Integers) -> "Problem":
        prior = (np.broadcast_to(getattr(self.prior, name), self.n)[tests] for name in FIELDS)
        caps = None if self.caps is None else self.caps[tests]
        return Problem(
            Belief(*prior), len(tests), self.noise_var, self.miss_cost, self.whole_units, caps
        )

    @property
    def threshold(self) -> float:
        """The log-odds above which calling a test an alternative costs less."""
        return -math.log(self.miss_cost)


@compiled
def _log_odds(prior: Floats, spent: Floats, mean: Floats, noise_var: float) -> Floats:
    log_odds = np.empty(spent.size)
    stride, common = 1, -1.0
    if prior.shape[1] == 1:
        # Most tests have had only the first stage. One vectorised pass serves all of those.
        stride, common = 0, spent[0]
        for units in spent[:32]:
            common = min(common, units)
        start, mu0, mu1, var0, var1 = (
            prior[0, 0],
            prior[1, 0],
            prior[2, 0],
            prior[3, 0],
            prior[4, 0],
        )
        for i in range(spent.size):
            log_odds[i] = start + log_likelihood_ratio(
                common / noise_var, mean[i], mu0, mu1, var0, var1
            )
    rest, count = np.empty(spent.size, np.uint32), 0
    for i in range(spent.size):
        rest[count] = i
        count += int(spent[i] != common)
    for i in rest[:count]:
        j = i * stride
        log_odds[i] = prior[0, j] + log_likelihood_ratio(
            spent[i] / noise_var, mean[i], prior[1, j], prior[2, j], prior[3, j], prior[4, j]
        )
    return log_odds
