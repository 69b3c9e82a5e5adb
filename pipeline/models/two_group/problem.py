"""The two Gaussian groups: their prior, and what readings say about each test."""

import hashlib
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from pipeline.models.state import Problem, State
from pipeline.models.two_group.belief import (
    FIELDS,
    Belief,
    least_spent,
    log_likelihood_ratio,
    update,
)
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.jit import jit


@dataclass(frozen=True, eq=False)
class TwoGroupProblem(Problem):
    """`prior` is scalar or has an entry a test. `noise_var` is that of one unit's reading."""

    prior: Belief
    n: int
    noise_var: float = 1.0
    miss_cost: float = 1.0
    whole_units: bool = False
    max_units: Floats | float | None = None
    fdr: float | None = None
    uses_spread = False

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Leaves out the cached arrays, which would make every task as large as n.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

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

    @property
    def p(self) -> Floats:
        return self.prior.p

    @cached_property
    def source(self) -> tuple[int, float, bytes]:
        """All that a draw depends on, besides its key."""
        prior = self.columns.tobytes() + self.prior.p.tobytes()
        return self.n, self.noise_var, hashlib.sha256(prior).digest()

    def log_odds(self, state: State) -> Floats:
        return _log_odds(self.columns, state.spent, state.mean, self.noise_var)

    def posterior(self, state: State) -> Belief:
        return update(self.prior, state.spent, state.mean, self.noise_var)

    def subset(self, tests: Integers) -> Self:
        prior = (np.broadcast_to(getattr(self.prior, name), self.n)[tests] for name in FIELDS)
        caps = None if self.caps is None else self.caps[tests]
        return replace(self, prior=Belief(*prior), n=len(tests), max_units=caps)


def groups_of(state: State) -> TwoGroupProblem:
    """The state's model, for code that runs on this one alone."""
    return cast(TwoGroupProblem, state.problem)


@jit
def _log_odds(prior: Floats, spent: Floats, mean: Floats, noise_var: float) -> Floats:
    log_odds, stride, common = np.empty(spent.size), 1, -1.0
    if prior.shape[1] == 1:
        # Most tests have had only the first stage. One vectorised pass serves all of those.
        stride, common = 0, least_spent(spent)
        start, mu0, mu1 = prior[0, 0], prior[1, 0], prior[2, 0]
        var0, var1 = prior[3, 0], prior[4, 0]
        for i in range(spent.size):
            log_odds[i] = start + log_likelihood_ratio(
                common / noise_var, mean[i], mu0, mu1, var0, var1
            )
    for i in range(spent.size):
        if spent[i] != common:
            j = i * stride
            log_odds[i] = prior[0, j] + log_likelihood_ratio(
                spent[i] / noise_var, mean[i], prior[1, j], prior[2, j], prior[3, j], prior[4, j]
            )
    return log_odds
