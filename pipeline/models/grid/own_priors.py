"""A distribution of means for each label, where each item has its own prior chance of label 1."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from pipeline.models.grid.belief import Estimates, GridBelief
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.planners.doubts import Doubts
from pipeline.models.state import State
from pipeline.numerics.checks import Flags, Floats

# Items are planned and estimated in classes, by prior log-odds. Their own log-odds stay exact.
_CLASS_WIDTH, _SUREST_CLASS = 0.25, 20.0


@dataclass(frozen=True, eq=False)
class OwnPriorsBelief(GridBelief):
    prior_log_odds: Floats = field(kw_only=True)

    @cached_property
    def log_odds(self) -> Floats:
        common = GridBelief(self.region, self.distribution, self.evidence)
        return common.log_odds + self.offsets

    @property
    def offsets(self) -> Floats:
        """What each item's own prior adds to its log-odds."""
        return np.asarray(self.prior_log_odds - logit(self.distribution.share))

    def doubts(self, miss_cost: float) -> Doubts:
        return Doubts(*self._by_class(lambda belief: belief.doubts(miss_cost)))

    def estimates(self) -> Estimates:
        return Estimates(*self._by_class(GridBelief.estimates))

    def _by_class(self, find: Callable[[GridBelief], tuple[Floats, ...]]) -> Floats:
        """By [column, item]."""
        found = np.hstack([np.array(find(belief)) for _, belief in self._classes])
        items = np.concatenate([np.flatnonzero(members) for members, _ in self._classes])
        return found[:, np.argsort(items)]

    @cached_property
    def _classes(self) -> list[tuple[Flags, GridBelief]]:
        bounded = self.prior_log_odds.clip(-_SUREST_CLASS, _SUREST_CLASS)
        centres, classes = _CLASS_WIDTH * np.rint(bounded / _CLASS_WIDTH), []
        for centre in np.unique(centres):
            members, known = centres == centre, self.distribution.with_share(expit(centre))
            belief = GridBelief(self.region, known, self.evidence[members], self.findings)
            classes.append((members, belief))
        return classes


@dataclass(frozen=True, eq=False)
class OwnPriors(Threshold):
    """`shares` has each item's chance. A forecast for another `n` takes their quantiles."""

    shares: Floats = field(default_factory=lambda: np.array([0.5]))

    @cached_property
    def p(self) -> Floats:
        if self.shares.size == self.n:
            return self.shares
        return np.quantile(self.shares, (np.arange(self.n) + 0.5) / self.n, method="inverted_cdf")

    def obstacle(self, stages: int) -> str:
        return "the dynamic program needs one prior for all the items"

    def posterior(self, state: State) -> OwnPriorsBelief:
        common = super().posterior(state)
        parts = common.region, common.distribution, common.evidence, common.findings
        return OwnPriorsBelief(*parts, prior_log_odds=logit(self.p))

    def typical_means(self, random: np.random.Generator) -> Floats:
        assert self.prior.known is not None
        labels, means = random.random(self.n) < self.p, np.empty(self.n)
        for label in (0, 1):
            group = self.prior.known.with_share(label).quantiles(int(np.sum(labels == label)))
            means[labels == label] = random.permutation(group)
        return means
