"""The two Gaussian groups behind the model interface."""

import hashlib
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pipeline.models.interface import Model, Program
from pipeline.models.state import State
from pipeline.models.two_group.belief import FIELDS, Belief, commonest, log_likelihood_ratio, update
from pipeline.models.two_group.bound import bound_limit, obstacle
from pipeline.models.two_group.draws import GaussianDraw, KeptDraws
from pipeline.models.two_group.program import tabulated_program
from pipeline.models.two_group.risk import foreseen_loss
from pipeline.numerics.checks import Flags, Floats, Integers
from pipeline.numerics.compiled import brief
from pipeline.numerics.parting import flagged
from pipeline.numerics.streams import Key

_DRAWS = KeptDraws()


@dataclass(frozen=True, eq=False)
class TwoGroups(Model):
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
        return TwoGroups, tuple(getattr(self, field.name) for field in fields(self))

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

    def draw(self, key: Key) -> GaussianDraw:
        return _DRAWS.get(self, key)

    def log_odds(self, state: State) -> Floats:
        size = state.spent.size
        log_odds, scratch = np.empty(size), (np.empty(size, bool), np.empty(size, np.uint32))
        _fill_log_odds(self.columns, state.spent, state.mean, self.noise_var, log_odds, *scratch)
        return log_odds

    def posterior(self, state: State) -> Belief:
        return update(self.prior, state.spent, state.mean, self.noise_var)

    def foreseen_loss(self, state: State, units: Floats) -> float:
        return self.loss_after((state.spent, state.log_odds, state.mean), units)

    def loss_after(self, evidence: tuple[Floats, Floats, Floats], units: Floats) -> float:
        """`foreseen_loss`, from the tests' units so far, their log-odds and their means."""
        room = np.empty(units.size), np.empty(units.size, np.uint32)
        return foreseen_loss(self.columns, *evidence, units, self.noise_var, self.miss_cost, *room)

    def program(self, budget: float, stages: int) -> Program:
        return tabulated_program(self, budget, stages)

    def bound_limit(self, budget: float) -> float:
        return bound_limit(self, budget)

    def obstacle(self, stages: int) -> str | None:
        return obstacle(self, stages)

    def subset(self, tests: Integers) -> "TwoGroups":
        prior = (np.broadcast_to(getattr(self.prior, name), self.n)[tests] for name in FIELDS)
        caps = None if self.caps is None else self.caps[tests]
        return replace(self, prior=Belief(*prior), n=len(tests), max_units=caps)


@brief
def _fill_log_odds(
    prior: Floats,
    spent: Floats,
    mean: Floats,
    noise_var: float,
    log_odds: Floats,
    flags: Flags,
    rest: NDArray[np.uint32],
) -> None:
    stride, common = 1, -1.0
    if prior.shape[1] == 1:
        # Most tests have had only the first stage. One vectorised pass serves all of those.
        stride, common = 0, commonest(spent)
        start, mu0, mu1 = prior[0, 0], prior[1, 0], prior[2, 0]
        var0, var1 = prior[3, 0], prior[4, 0]
        for i in range(spent.size):
            log_odds[i] = start + log_likelihood_ratio(
                common / noise_var, mean[i], mu0, mu1, var0, var1
            )
    for i in range(spent.size):
        flags[i] = spent[i] != common
    for place in range(flagged(flags, rest)):
        k = rest[place]
        j = k * stride
        log_odds[k] = prior[0, j] + log_likelihood_ratio(
            spent[k] / noise_var, mean[k], prior[1, j], prior[2, j], prior[3, j], prior[4, j]
        )
