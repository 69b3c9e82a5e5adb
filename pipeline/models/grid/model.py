"""The threshold question behind the model interface."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pipeline.common.errors import InputError
from pipeline.models.grid.belief import ThresholdBelief
from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.evidence import Averages, Counts, Evidence
from pipeline.models.grid.families import Tilted
from pipeline.models.grid.frequencies import fit_family
from pipeline.models.grid.learning import learn, learn_labelled
from pipeline.models.grid.noise import CERTAIN, fit_noise
from pipeline.models.grid.populations import Population, ThresholdDraw, sampled
from pipeline.models.grid.program import ThresholdProgram, bound_limit, solve_program
from pipeline.models.grid.question import Question
from pipeline.models.grid.readings import Rows, Totals, check_readings
from pipeline.models.interface import Model
from pipeline.models.state import State
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.streams import Key
from pipeline.numerics.threads import one_thread


@dataclass(frozen=True, eq=False)
class Threshold(Model):
    """A unit is one reading, so units are always whole.

    Attributes:
        family: of whole-number readings; None for continuous ones.
        distribution: of the means. If None, it is learnt from the readings and any pilot.
        variances: of each item's continuous readings. If None, they are learnt likewise.
        population: what a study draws its items from, if not from `distribution`.
    """

    question: Question
    n: int
    family: Tilted | None
    miss_cost: float = 1.0
    max_units: Floats | float | None = None
    fdr: float | None = None
    distribution: Distribution | None = None
    variances: Floats | None = None
    pilot: Totals | None = None
    population: Population | None = None
    whole_units: bool = True

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Leaves out the cached arrays, which would make every task as large as n.
        return Threshold, tuple(getattr(self, field.name) for field in fields(self))

    @classmethod
    def asked(
        cls,
        question: Question,
        n: int,
        readings: Sequence[Rows] = (),
        pilot: Rows | None = None,
        labels: Flags | None = None,
        share: float | None = None,
        **limits: Any,
    ) -> "Threshold":
        """The model of a user's experiment. `limits` are `miss_cost`, `max_units` and `fdr`.

        A pilot's `labels` matter only if the question has no boundary. `share` then replaces the
        pilot's own share of alternatives.

        Raises:
            InputError: if a reading does not fit the kind, or nothing says what a yes is.
        """
        tables = [*readings, *([] if pilot is None else [pilot])]
        for rows in tables:
            check_readings(question, rows)
        totals = None if pilot is None else Totals.of(pilot, 0 if labels is None else labels.size)
        model = cls(question, n, fit_family(question, tables), pilot=totals, **limits)
        if question.boundaries:
            return model
        if totals is None or labels is None:
            raise InputError(
                "nothing says which items are wanted; give above, below, between or outside, or "
                "else a pilot with labels"
            )
        if labels.all() or not labels.any():
            raise InputError("the labels hold one class only; both 0 and 1 are needed")
        evidence = model.evidence(Totals.joined(totals, *map(Totals.of, readings)))
        with one_thread:
            distribution = learn_labelled(evidence, labels, share)
        return replace(model, distribution=distribution)

    @property
    def p(self) -> float:
        return 0.5 if self.distribution is None else self.distribution.share

    def draw(self, key: Key) -> ThresholdDraw:
        if self.population is not None:
            return self.population.draw(key, self.n)
        known = self.informed(State.start(self, 0, 1))
        assert known.distribution is not None
        noise = known.variances if known.family is None else known.family
        assert noise is not None
        return sampled(known.distribution, noise, key, self.n)

    def log_odds(self, state: State) -> Floats:
        return self._belief(state).log_odds

    @one_thread
    def posterior(self, state: State) -> ThresholdBelief:
        everything = self.all_evidence(state)
        distribution = self.distribution or learn(self.question, everything)
        return ThresholdBelief(distribution, everything[: self.n])

    def program(self, budget: float, stages: int) -> ThresholdProgram:
        return solve_program(self._known, budget, stages)

    def bound_limit(self, budget: float) -> float:
        return bound_limit(self._known, budget)

    def blind(self) -> "Threshold":
        return self._blind

    def can_plan(self, state: State) -> bool:
        """Whether anything is yet known of the means, and of the noise."""
        if self.distribution is None and self.pilot is None and not state.spent.any():
            return False
        return self.knows_noise(state)

    def knows_noise(self, state: State) -> bool:
        if any(
            given is not None for given in (self.family, self.variances, self.question.noise_var)
        ):
            return True
        return bool(self._totals(state).freedom.any())

    def informed(self, state: State, n: int | None = None) -> "Threshold":
        """A model of `n` fresh items, which is told what these readings and any pilot show."""
        n = n or self.n
        variances, everything = None, self.all_evidence(state)
        if isinstance(everything, Averages):
            seen = everything.variance[everything.units > 0]
            seen = np.sort(seen if seen.size else everything.variance)
            variances = seen[((np.arange(n) + 0.5) * seen.size / n).astype(int)]
        caps = self.max_units if n == self.n or self.caps is None else float(self.caps.max())
        return replace(
            self,
            n=n,
            max_units=caps,
            distribution=self._belief(state).distribution,
            variances=variances,
            pilot=None,
            population=None,
        )

    def all_evidence(self, state: State) -> Evidence:
        """That of the `n` items, and after it any pilot's."""
        return self.evidence(self._totals(state))

    def evidence(self, totals: Totals) -> Evidence:
        spent, mean, squares, freedom = totals
        if self.family is not None:
            return Counts(self.family, spent, mean)
        if self.variances is not None:
            ones = np.ones((spent.size, 1))
            return Averages(spent, mean, self.variances[:, None], ones, CERTAIN * ones[:, 0])
        size = float(np.abs([mean.min(), mean.max(), *self.question.boundaries]).max()) or 1.0
        noise = fit_noise(squares, freedom, self.question.noise_var, size)
        if noise is None:
            raise InputError(
                "no item has two readings apart, nor an `sd` beside its mean, so their noise is "
                "unknown; give one of those, or `noise_var`, the variance of one reading"
            )
        return Averages(spent, mean, *noise.of(squares, freedom))

    def _belief(self, state: State) -> ThresholdBelief:
        """The state's own if it can serve, which saves learning the distribution twice."""
        belief: ThresholdBelief = state.belief if state.problem is self else self.posterior(state)
        return belief

    def _totals(self, state: State) -> Totals:
        spread = (
            np.zeros(self.n) if each is None else each for each in (state.squares, state.freedom)
        )
        totals = Totals(state.spent, state.mean, *spread)
        return totals if self.pilot is None else Totals.joined(totals, self.pilot)

    @cached_property
    def _known(self) -> "Threshold":
        return replace(self, distribution=State.start(self, 0, 1).belief.distribution)

    @cached_property
    def _blind(self) -> "Threshold":
        if self.population is None:
            return self
        return replace(self, distribution=None, variances=None, population=None)
