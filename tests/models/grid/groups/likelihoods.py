"""Likelihoods as users write them, and the models that they make."""

from functools import cache

import numpy as np
from scipy import stats

from pipeline.common.usercode.shipping import serialize
from pipeline.models.catalogue import LIKELIHOODS
from pipeline.models.grid.groups.family import ExponentialFamily
from pipeline.models.grid.groups.model import Groups
from pipeline.models.grid.groups.prior import GroupMeans, GroupsPrior
from pipeline.models.state import State


class Counts:
    def total(self, mean, units):
        return stats.poisson(mean * units)


class Gaussian:
    def total(self, mean, units):
        return stats.norm(mean * units, np.sqrt(units))


class Gamma:
    def __init__(self, shape=0.5):
        self.shape = shape

    def total(self, mean, units):
        return stats.gamma(self.shape * units, scale=mean / self.shape)


class Overdispersed:
    def total(self, mean, units):
        return stats.nbinom(2 * units, 2 / (2 + mean))


class InverseGaussian:
    def total(self, mean, units):
        return stats.invgauss(mean / (3 * units), scale=3 * units**2)


@cache
def family_of(name, reference):
    source = LIKELIHOODS.get(name) or serialize(name, globals()[name]())
    return ExponentialFamily(source, reference)


def groups(name, means0, means1, p0=0.1, n=10_000, **limits):
    """Means are a number, or a distribution's name and its arguments."""
    null, alternative = (
        GroupMeans("means", m[0], m[1:])
        if isinstance(m, tuple)
        else GroupMeans("means", None, (m,))
        for m in (means0, means1)
    )
    family = family_of(name, (null.median + alternative.median) / 2)
    return Groups(GroupsPrior(family, null, alternative, p0), n, **limits)


def state_after(model, units, totals, left=0):
    units = np.broadcast_to(units, model.n).astype(float)
    start = State.start(model, units.sum() + left, 2)
    return start.after(units, np.asarray(totals) / np.where(units > 0, units, np.nan))
