"""Where a trial's truth and readings come from.

A world turns a key into a `Draw`. The key holds the root seed, the purpose and the trial's seed,
and nothing else, so every policy, budget and stage count at one seed meets the same draw.
"""

import hashlib
import math
import pickle
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache

from pipeline.models.interface import Draw, Model
from pipeline.models.state import State
from pipeline.numerics.checks import Flags
from pipeline.numerics.losses import posterior_loss
from pipeline.numerics.streams import CALIBRATION, Key
from pipeline.policies.interface import BasePolicy
from pipeline.simulation.heavy_tails import HeavyTailed
from pipeline.simulation.trial import decided, errors_of, foreseen_risk

_TESTS_TO_SIMULATE = 320_000
_BYTES_TO_KEEP = 2**26


@dataclass(frozen=True, eq=False)
class World(ABC):
    """The `problem` that policies are told of, and the source of its trials."""

    problem: Model

    @abstractmethod
    def draw(self, key: Key) -> Draw: ...

    @property
    def follows_model(self) -> bool:
        """Whether the readings arise as `problem` says, so that its formulas and bounds hold."""
        return False

    @property
    def miss_cost(self) -> float:
        """The cost that trials are scored with."""
        return self.problem.miss_cost

    def risk(self, draw: Draw, state: State, decisions: Flags) -> float:
        """The decisions' expected loss under what generated the readings, if that is known."""
        return math.nan

    def mean_loss(
        self, policy: BasePolicy, per_test: float, stages: int, root_seed: int, trials: int | None
    ) -> float:
        """For tuning: every policy meets the same draws, and no scored trial meets them."""
        trials = trials or min(max(_TESTS_TO_SIMULATE // self.problem.n, 4), 200)
        budget, total = self.problem.budget_for(per_test), 0.0
        for trial in range(trials):
            total += self._tuning_loss(policy, (root_seed, CALIBRATION, trial), budget, stages)
        return total / trials

    def _tuning_loss(self, policy: BasePolicy, key: Key, budget: float, stages: int) -> float:
        draw = self._tuning_draw(key)
        _, decisions = decided(policy, self.problem, draw, budget, stages)
        false_alarms, misses = errors_of(draw, decisions)
        return false_alarms + self.miss_cost * misses

    def _tuning_draw(self, key: Key) -> Draw:
        kept = self._tuning_draws
        if key in kept:
            return kept[key]
        draw = self.draw(key)
        if len(kept) * max(draw.nbytes, 100 * self.problem.n) < _BYTES_TO_KEEP:
            kept[key] = draw
        return draw

    @cached_property
    def _tuning_draws(self) -> dict[Key, Draw]:
        return _shared_draws(hashlib.sha256(pickle.dumps(self)).digest())

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))


@dataclass(frozen=True, eq=False)
class Simulated(World):
    """Trials come from the problem's own prior."""

    def draw(self, key: Key) -> Draw:
        return self.problem.draw(key)

    @property
    def follows_model(self) -> bool:
        return True

    def risk(self, draw: Draw, state: State, decisions: Flags) -> float:
        problem = self.problem
        if not problem.has_exact_posterior:
            return math.nan
        log_odds = state.log_odds if state.problem is problem else problem.log_odds(state)
        return posterior_loss(log_odds, decisions, problem.miss_cost)

    def _tuning_loss(self, policy: BasePolicy, key: Key, budget: float, stages: int) -> float:
        if not self.problem.has_exact_posterior:
            return super()._tuning_loss(policy, key, budget, stages)
        draw = self._tuning_draw(key)
        trial = policy, self.problem, draw, budget, stages
        risk = foreseen_risk(*trial)
        return self.risk(draw, *decided(*trial)) if risk is None else risk


@dataclass(frozen=True, eq=False)
class Misjudged(World):
    """Trials come from `truth`, with Student's t for noise if that has a `noise_df`."""

    truth: Model
    noise_df: float | None = None

    def draw(self, key: Key) -> Draw:
        draw = self.truth.draw(key)
        return draw if self.noise_df is None else HeavyTailed(draw, self.noise_df)

    @property
    def miss_cost(self) -> float:
        return self.truth.miss_cost

    def risk(self, draw: Draw, state: State, decisions: Flags) -> float:
        if not self.truth.has_exact_posterior:
            return math.nan
        evidence = draw.as_gaussian(state) if isinstance(draw, HeavyTailed) else state
        return posterior_loss(self.truth.log_odds(evidence), decisions, self.miss_cost)


@lru_cache(maxsize=2)
def _shared_draws(identity: bytes) -> dict[Key, Draw]:
    """One world's tuning draws, which all its candidates, budgets and stage counts share."""
    return {}


@dataclass(frozen=True, eq=False)
class Fold:
    """Tests that are scored together, and the world that their policy is tuned in."""

    scored: World
    tuning: World
