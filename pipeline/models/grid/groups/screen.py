"""The test that the paper's baselines put to a stage's readings, for any likelihood."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logit

from pipeline.models.grid.groups.prior import GroupsPrior
from pipeline.models.grid.likelihoods.integrals import integrals
from pipeline.models.grid.likelihoods.sums import Sums
from pipeline.models.state import State
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.distinct import distinct_rows
from pipeline.numerics.threads import one_thread


class _CriticalValue(NamedTuple):
    """A total fails if it is short of `total`, and if it equals it, with the chance `tie`."""

    total: float
    tie: float
    survival: Floats  # The chance of passing, for each cell's mean.


@dataclass(frozen=True)
class QuantileScreen:
    """A `Screen`. Whole totals can tie with the quantile, and lots then decide which pass."""

    prior: GroupsPrior
    miss_cost: float
    quantile: float

    def passes(self, state: State, stage: int) -> Flags:
        units, readings = state.units[stage], state.readings[stage]
        amounts, codes = np.unique(units, return_inverse=True)
        found = [_critical_value(self, amount)[:2] for amount in amounts.tolist()]
        critical, tie = np.array(found)[codes].T
        is_whole, totals = self.prior.family.reading.is_whole, units * readings
        margins = self._side * ((np.rint(totals) if is_whole else totals) - critical)
        passed: Flags = (units == 0) | (margins > 0)
        if is_whole:
            passed |= (margins == 0) & (state.rng_at(stage).random(units.size) >= tie)
        return passed

    @one_thread
    def survivors_log_odds(self, state: State, alive: Flags) -> Floats:
        if not alive.any():
            return np.zeros(0)
        units, readings = np.transpose(state.units)[alive], np.transpose(state.readings)[alive]
        last = np.arange(len(units)), units.shape[1] - 1 - (units[:, ::-1] > 0).argmax(axis=1)
        evidence = Sums(self.prior.family, units[last], np.nan_to_num(readings[last]))
        units[last] = 0
        groups, means = self.prior.groups(self.miss_cost), self._means
        first, codes = distinct_rows(*units.T)
        survivals = [
            np.prod([_critical_value(self, amount).survival for amount in history], axis=0)
            for history in units[first].tolist()
        ]
        factors = (survivals @ groups.T)[codes], integrals(evidence, means, None, groups.T)
        null, alternative = np.log(np.maximum(factors, 1e-300)).sum(axis=0).T
        log_odds: Floats = logit(self.prior.p0) + alternative - null
        return log_odds

    @property
    def _means(self) -> Floats:
        return self.prior.distribution(self.miss_cost).means

    @property
    def _side(self) -> int:
        null, alternative = self.prior.centres(self.miss_cost)
        return 1 if alternative >= null else -1


@lru_cache(maxsize=4096)
def _critical_value(screen: QuantileScreen, units: float) -> _CriticalValue:
    family, means = screen.prior.family, screen._means
    if not units:
        return _CriticalValue(0.0, 0.0, np.ones(means.size))
    null, upwards = screen.prior.groups(screen.miss_cost)[0], screen._side > 0
    level = screen.quantile if upwards else 1 - screen.quantile
    nulls, weights = family.total(means[null > 0], units), null[null > 0]

    def excess(total: float) -> float:
        return float((nulls.cdf(total) * weights).sum()) - level

    # A mixture's quantile lies among those of its parts.
    quantiles = nulls.ppf(level)
    low, high = quantiles.min(), quantiles.max()
    total = low if excess(low) >= 0 else high
    if excess(low) < 0 < excess(high):
        total = brentq(excess, low, high, xtol=min(1e-12 * (high - low), 0.1), maxiter=500)
    everyone = family.total(means, units)
    if not family.reading.is_whole:
        return _CriticalValue(total, 0.0, everyone.sf(total) if upwards else everyone.cdf(total))
    total = round(total)
    ties = everyone.pmf(total)
    above = np.clip(excess(total) / max((ties * null).sum(), 1e-300), 0, 1)
    if upwards:
        return _CriticalValue(total, 1 - above, everyone.sf(total) + above * ties)
    return _CriticalValue(total, above, everyone.cdf(total) - above * ties)
