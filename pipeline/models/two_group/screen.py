"""The test that the paper's baselines put to a stage's Gaussian readings."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from pipeline.models.state import State
from pipeline.models.two_group.belief import log_likelihood_ratio
from pipeline.models.two_group.problem import TwoGroupProblem
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.jit import jit

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)


@dataclass(frozen=True)
class GaussianScreen:
    """A `Screen`."""

    problem: TwoGroupProblem
    quantile: float

    @property
    def critical_z(self) -> float:
        """How many of the null's standard deviations a reading must exceed it by to pass."""
        return NormalDist().inv_cdf(self.quantile)

    def passes(self, state: State, stage: int) -> Flags:
        _, mu0, mu1, var0, _ = self.problem.columns
        units, readings = state.units[stage], state.readings[stage]
        with np.errstate(divide="ignore", invalid="ignore"):
            threshold = self.critical_z * np.sqrt(var0 + self.problem.noise_var / units)
            is_past = np.where(mu1 >= mu0, 1, -1) * (readings - mu0) > threshold
        passed: Flags = is_past | (units == 0)
        return passed

    def survivors_log_odds(self, state: State, alive: Flags) -> Floats:
        return _survivors_log_odds(
            np.broadcast_to(self.problem.columns, (5, state.n)).T[alive],
            np.transpose(state.units)[alive] / self.problem.noise_var,
            np.transpose(state.readings)[alive],
            self.critical_z,
        )


@jit
def survival_log_odds(prior: Floats, precisions: Floats, critical_z: float) -> float:
    """The log-odds of a test that is known only to have survived readings of these precisions."""
    log_odds, mu0, mu1, var0 = prior[0], prior[1], prior[2], prior[3]
    for h in range(2):
        centre, sd = abs(mu1 - mu0) * h, math.sqrt(prior[3 + h])
        chance = 0.0
        for node in range(_NODES.size if sd > 0 else 1):  # Over the test's true mean.
            weight = _WEIGHTS[node] if sd > 0 else math.sqrt(2 * math.pi)
            for precision in precisions:
                if precision > 0:
                    short = (
                        critical_z * math.sqrt(var0 + 1 / precision) - centre - sd * _NODES[node]
                    )
                    weight *= 0.5 * math.erfc(short * math.sqrt(0.5 * precision))
            chance += weight
        log_odds += (2 * h - 1) * math.log(max(chance, 1e-300))
    return float(log_odds)


@jit
def _survivors_log_odds(
    priors: Floats, precisions: Floats, readings: Floats, critical_z: float
) -> Floats:
    log_odds = np.empty(len(priors))
    for i in range(len(priors)):
        last = precisions.shape[1] - 1
        while last > 0 and precisions[i, last] == 0:
            last -= 1
        prior = priors[i]
        log_odds[i] = survival_log_odds(prior, precisions[i, :last], critical_z)
        if precisions[i, last] > 0:
            log_odds[i] += log_likelihood_ratio(
                precisions[i, last], readings[i, last], prior[1], prior[2], prior[3], prior[4]
            )
    return log_odds
