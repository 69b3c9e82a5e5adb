"""The thresholding bandit's standard rules: `apt`, `lsa`, `fwt` and `optkg`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from pipeline.common.errors import InputError
from pipeline.models.state import State
from pipeline.numerics.checks import Flags
from pipeline.numerics.jit import jit
from pipeline.policies.index_rule import IndexRule, Record
from pipeline.policies.interface import BasePolicy, BuiltInSite, bayes_decisions
from pipeline.policies.lines import line_of


@dataclass(frozen=True)
class _Rival(IndexRule, BasePolicy):
    """With `posterior` it measures as before, but decides from the model's posterior."""

    posterior: bool = field(default=False, kw_only=True)

    @property
    def is_sequential(self) -> bool:
        return True

    def decide(self, state: State) -> Flags:
        return bayes_decisions(state) if self.posterior else super().decide(state)


@dataclass(frozen=True)
class Apt(_Rival):
    """Locatelli, Gutzeit and Carpentier (2016)."""

    epsilon: float

    def prepare(self, site: BuiltInSite) -> Any:
        return _tuned(site, partial(Apt, posterior=self.posterior), "apt_epsilon", self.epsilon)

    def index(self, test: Record) -> float:
        return math.sqrt(test.units) * (test.distance + self.epsilon)


@dataclass(frozen=True)
class Lsa(_Rival):
    """Tao, Blanco, Peng and Zhou (2019)."""

    alpha: float

    def prepare(self, site: BuiltInSite) -> Any:
        return _tuned(site, partial(Lsa, posterior=self.posterior), "lsa_alpha", self.alpha)

    def index(self, test: Record) -> float:
        return self.alpha * test.units * test.distance**2 + 0.5 * math.log(test.units)


@dataclass(frozen=True)
class Fwt(_Rival):
    """Ouhamma, Degenne, Perchet and Gaillard (2021). `noise_var` is their σ²."""

    noise_var: float

    def prepare(self, site: BuiltInSite) -> Any:
        line = line_of(site.problem)
        # A reading between 0 and 1 is sub-Gaussian with σ² = 1/4.
        if (given := self.noise_var or (0.25 if line.scale else line.noise_var)) is None:
            raise InputError(
                "fwt needs the variance of one reading; give policy.fwt.noise_var= or "
                "model.noise_var="
            )
        return _tuned(site, partial(Fwt, posterior=self.posterior), "fwt_noise_var", given)

    def index(self, test: Record) -> float:
        x = max(1.0, test.units * test.distance**2 * (0.5 / self.noise_var))
        return x + math.log(test.units / x)


@dataclass(frozen=True)
class OptKg(_Rival):
    """Chen, Lin and Zhou (2013), for any boundaries: they have one, at a half."""

    low: float = 0.5
    high: float = 0.5
    _tabulated = True

    def prepare(self, site: BuiltInSite) -> "OptKg":
        line = line_of(site.problem)
        if line.scale != (0, 1):
            raise InputError(
                "optkg needs readings of 0 or 1, as with model.kind=binary or "
                "model.likelihood=bernoulli; leave it out"
            )
        low, high = line.boundaries[0].tolist()
        return replace(self, low=low, high=high)

    def index(self, test: Record) -> float:
        ones = math.floor(test.mean * test.units + 0.5)
        return _optimistic_change(ones + 1.0, test.units - ones + 1, self.low, self.high)


def _tuned(
    site: BuiltInSite, rule: Callable[[float], _Rival], name: str, given: float | Sequence[float]
) -> Any:
    """Of several constants, the best on draws that no trial is scored on."""
    line_of(site.problem)  # Refuses a question without one before any trial is run.
    if not isinstance(given, Sequence):
        return rule(given)
    losses = [site.loss(rule(each), name="candidate") for each in given]
    return site.keep(name, site.task(_best, given, *losses, name="choice")).then(rule)


def _best(constants: Sequence[float], *losses: float) -> float:
    return constants[losses.index(min(losses))]


@jit
def _optimistic_change(a: float, b: float, low: float, high: float) -> float:
    """The change in min(p, 1 − p) from Beta(a, b), after the more favourable reading.

    With g = xᵃ(1 − x)ᵇ/B(a, b), a 1 raises the chance of being above x by g/a, and a 0 lowers it
    by g/b. Working with these keeps the digits of a test that is long decided.
    """
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    g = math.exp(a * math.log(low) + b * math.log1p(-low) - log_beta)
    # A median is between the mode and the mean, so often neither reading can change the side.
    if low == high and min((a - 1) / (a + b - 1), a / (a + b + 1)) >= low:
        return -g / a
    if low == high and max(a / (a + b - 1), (a + 1) / (a + b + 1)) <= low:
        return -g / b
    p = _above(a, b, low, g)
    if low < high:
        upper = math.exp(a * math.log(high) + b * math.log1p(-high) - log_beta)
        p, g = p - _above(a, b, high, upper), g - upper
    margin, side = abs(1 - 2 * p), 1.0 if p <= 0.5 else -1.0
    after_one, after_zero = side * g / a, -side * g / b
    return min(after_one, margin - after_one, after_zero, margin - after_zero)


@jit
def _above(a: float, b: float, x: float, g: float) -> float:
    """P(Beta(a, b) > x) for whole a and b, by the shorter tail of a binomial."""
    flipped = a > (a + b) * x
    if flipped:
        a, b, x = b, a, 1 - x
    term, total, odds = g / (b * x), 0.0, (1 - x) / x
    while term > 1e-16 * total:
        total, a, b = total + term, a - 1, b + 1
        term *= odds * a / b
    return 1 - total if flipped else total
