"""The two groups' true means: drawing them, and putting them on a grid."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtr

from pipeline.models.grid.axis import Axis, Focus
from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.groups.family import ExponentialFamily, is_discrete
from pipeline.models.grid.scipy_laws import frozen_law
from pipeline.numerics.checks import Flags, Floats

_LEVELS = ndtr(np.linspace(-6, 6, 25))  # A mean beyond the outermost quantiles is moved to them.
_MOST_ATOMS = 100
_CELLS_PER_E_FOLD = 6.0
_FINEST = 2e-3  # The narrowest cell, in standard deviations of one reading.
_PARTS = 8  # Of a cell, to find the mean within it.


@dataclass(frozen=True)
class GroupMeans:
    """A distribution from `scipy.stats`, or with no `name`, the one number in `arguments`.

    `key` is where the config gave it.
    """

    key: str
    name: str | None
    arguments: tuple[float, ...]

    @property
    def law(self) -> Any:
        assert self.name is not None
        return frozen_law(self.key, self.name, self.arguments)

    @property
    def quantiles(self) -> Floats:
        """From the least mean to the greatest, with the median in the middle."""
        return _quantiles(self)

    @property
    def median(self) -> float:
        return float(self.quantiles[_LEVELS.size // 2])

    def atoms(self) -> tuple[Floats, Floats] | None:
        """Its values and their chances, unless there are too many to list."""
        low, high = self.quantiles[[0, -1]]
        if low == high:
            return np.array([low]), np.ones(1)
        if not (is_discrete(self.law) and high - low < _MOST_ATOMS):
            return None
        values = np.arange(low, high + 0.5)
        return values, self.law.pmf(values)

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        low, high = self.quantiles[[0, -1]]
        if low == high:
            return np.full(count, low)
        means: Floats = np.clip(self.law.rvs(count, random_state=random), low, high)
        return means


@dataclass(frozen=True, eq=False)
class GroupsDistribution(Distribution):
    family: ExponentialFamily = field(kw_only=True)

    def crossings(self, miss_cost: float) -> tuple[float, ...]:
        """Neighbouring means can be far apart here, and the doubtful readings far from midway."""
        changes = _changes(self, miss_cost)
        if not changes.size:  # No reading can change a decision, so any place will do.
            return (self.family.reference,)
        return tuple(self.family.between(self.means[changes], self.means[changes + 1]).tolist())


@dataclass(frozen=True)
class GroupsPrior:
    """A test is an alternative with chance `p0`, and then has its group's means."""

    family: ExponentialFamily
    null: GroupMeans
    alternative: GroupMeans
    p0: float

    def draw(self, n: int, random: np.random.Generator) -> tuple[Flags, Floats]:
        truth, means = random.random(n) < self.p0, np.empty(n)
        for group, members in ((self.null, ~truth), (self.alternative, truth)):
            means[members] = group.draw(int(np.count_nonzero(members)), random)
        return truth, means

    def distribution(self, miss_cost: float) -> GroupsDistribution:
        """Its cells are finest where the decision changes, which depends on the miss cost."""
        return _distribution(self, miss_cost)

    def groups(self, miss_cost: float) -> Floats:
        """By [group, cell]: chances that sum to 1 in each group, whatever p0 is."""
        return _cells(self, miss_cost)[1]

    def centres(self, miss_cost: float) -> Floats:
        """The mean of each group's means."""
        means, chances = _cells(self, miss_cost)
        centres: Floats = (chances * means).sum(axis=1)
        return centres


@lru_cache(maxsize=32)
def _quantiles(group: GroupMeans) -> Floats:
    if group.name is None:
        return np.full(_LEVELS.size, group.arguments[0])
    return np.asarray(group.law.ppf(_LEVELS), np.float64)


@lru_cache(maxsize=64)
def _distribution(prior: GroupsPrior, miss_cost: float) -> GroupsDistribution:
    return _mixed(prior, *_cells(prior, miss_cost))


@lru_cache(maxsize=64)
def _cells(prior: GroupsPrior, miss_cost: float) -> tuple[Floats, Floats]:
    """The means in order, and their chances by [group, mean]."""
    groups = prior.null, prior.alternative
    spread = [group for group in groups if group.atoms() is None]
    if not spread:
        return _tabulated(groups, np.zeros(0))
    quantiles = np.array([group.quantiles for group in spread])
    middle = _LEVELS.size // 2
    foci = tuple(Focus(q[middle], (q[middle + 2] - q[middle - 2]) / 2 or 1.0) for q in quantiles)
    axis = Axis(quantiles.min(), quantiles.max(), foci)
    count = round(axis.length * _CELLS_PER_E_FOLD * len(foci))

    def tabulated(places: Floats) -> tuple[Floats, Floats]:
        variance = min(map(prior.family.variance_at, [prior.family.reference, *places]))
        finest = _FINEST * min(variance**0.5, *(10 * focus.width for focus in foci))
        closeness = _CELLS_PER_E_FOLD * 2 / max(places.size, 2)
        edges = axis.edges(count, tuple(places), finest, closeness)
        return _tabulated(groups, np.union1d(edges, quantiles))

    # A first pass shows where the decision changes. Beside an atom, that is at the atom itself.
    rough = _mixed(prior, *tabulated(np.zeros(0)))
    atoms = [found[0] for group in groups if (found := group.atoms())]
    lower, upper = (rough.means[_changes(rough, miss_cost) + step] for step in (0, 1))
    places = np.select([np.isin(lower, atoms), np.isin(upper, atoms)], [lower, upper], lower)
    return tabulated(np.unique(np.clip(places, axis.low, axis.high)))


def _tabulated(groups: tuple[GroupMeans, ...], edges: Floats) -> tuple[Floats, Floats]:
    """Atoms stay as they are. The rest of both groups is gathered at the mean of each cell."""
    cuts = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, _PARTS + 1)
    parts = np.zeros((len(groups), len(cuts), _PARTS))
    values, chances = [], []
    for row, group in enumerate(groups):
        if atoms := group.atoms():
            values.append(atoms[0])
            chances.append(np.outer(np.arange(len(groups)) == row, atoms[1]))
        else:
            parts[row] = np.maximum(np.diff(group.law.cdf(cuts)), 0)
    pooled = parts.sum(axis=0)
    used = pooled.any(axis=1)
    middles = (cuts[used, :-1] + cuts[used, 1:]) / 2
    values.append((pooled[used] * middles).sum(axis=1) / pooled[used].sum(axis=1))
    chances.append(parts[:, used].sum(axis=2))
    means, codes = np.unique(np.concatenate(values), return_inverse=True)
    merged = np.array([np.bincount(codes, row) for row in np.hstack(chances)])
    return means, merged / merged.sum(axis=1, keepdims=True)


def _mixed(prior: GroupsPrior, means: Floats, chances: Floats) -> GroupsDistribution:
    null, alternative = chances * [[1 - prior.p0], [prior.p0]]
    return GroupsDistribution(means, null, alternative, (), family=prior.family)


def _changes(distribution: Distribution, miss_cost: float) -> Any:
    """The cells whose decision, if a test were known to be there, is not that of the next."""
    called = miss_cost * distribution.alternative > distribution.null
    return np.flatnonzero(called[1:] != called[:-1])
