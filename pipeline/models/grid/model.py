"""A likelihood, a prior and a question, joined behind the model interface."""

import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np

from pipeline.common.errors import InputError
from pipeline.models.grid.batches import BatchTotals
from pipeline.models.grid.belief import GridBelief
from pipeline.models.grid.kinds import Kind
from pipeline.models.grid.lattice.program import LatticeProgram, Solver
from pipeline.models.grid.likelihoods.interface import (
    Evidence,
    KnownLikelihood,
    Likelihood,
    NamedLikelihood,
)
from pipeline.models.grid.populations import Population, ThresholdDraw, sampled
from pipeline.models.grid.priors.interface import GivenPrior, Prior
from pipeline.models.grid.priors.learnt import LearntPrior, learn_labelled
from pipeline.models.grid.question import Question
from pipeline.models.grid.readings import ReadingRows, Totals, check_readings
from pipeline.models.grid.region import Region
from pipeline.models.grid.shared.findings import Findings, findings_of
from pipeline.models.interface import Model
from pipeline.models.state import State
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.streams import Key
from pipeline.numerics.threads import one_thread


def likelihoods_of(kind: Kind) -> NamedLikelihood:
    return cast(NamedLikelihood, pkgutil.resolve_name(kind.likelihood))


@dataclass(frozen=True, eq=False)
class Threshold(Model):
    """A unit is one reading, so units are always whole.

    Attributes:
        pilot: further items, which only help to learn the prior and the noise.
        population: what a study draws its items from. The likelihood and the prior are then the
            true ones, which `blind` forgets.
    """

    kind: Kind
    question: Question
    n: int
    likelihood: Likelihood
    prior: Prior
    miss_cost: float = 1.0
    max_units: Floats | float | None = None
    fdr: float | None = None
    pilot: BatchTotals | None = None
    population: Population | None = None
    whole_units: bool = True
    costs: Floats | None = None
    target_loss: float | None = None

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Leaves out the cached arrays, which would make every task as large as n.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @classmethod
    def asked(
        cls,
        kind: Kind,
        question: Question,
        n: int,
        readings: Sequence[ReadingRows] = (),
        pilot: ReadingRows | None = None,
        labels: Flags | None = None,
        share: float | None = None,
        **limits: Any,
    ) -> "Threshold":
        """The model of a user's experiment. `limits` are further fields, such as `miss_cost`.

        A pilot's `labels` matter only if the question is `Region()`. `share` then replaces the
        pilot's own share of alternatives.

        Raises:
            InputError: if a reading does not fit the kind, or nothing says what a yes is.
        """
        tables = [*readings, *([] if pilot is None else [pilot])]
        for rows in tables:
            check_readings(kind, rows)
        totals = None if pilot is None else Totals.of(pilot, 0 if labels is None else labels.size)
        likelihood = likelihoods_of(kind).for_readings(kind, tables, cls.means_asked(question))
        model = cls(
            kind,
            question,
            n,
            likelihood,
            LearntPrior(),
            pilot=totals and BatchTotals.whole(totals),
            **limits,
        )
        if question != Region():
            return model
        if totals is None or labels is None:
            raise InputError(
                "nothing says which items are wanted; give above, below, between or outside, or "
                "else a pilot with labels"
            )
        if labels.all() or not labels.any():
            raise InputError("the labels hold one class only; both 0 and 1 are needed")
        evidence = likelihood.evidence(Totals.joined(totals, *map(Totals.of, readings)))
        with one_thread:
            return replace(model, prior=GivenPrior(learn_labelled(evidence, labels, share)))

    @staticmethod
    def means_asked(question: Question) -> tuple[float, ...]:
        """The question's boundaries, if they are on the scale of the readings."""
        return question.boundaries

    @property
    def p(self) -> Floats | float:
        if self.list_length is not None:
            return self.list_length / self.n
        return 0.5 if self.prior.known is None else self.prior.known.share

    @property
    def list_length(self) -> int | None:
        return self.question.list_length

    def obstacle(self, stages: int) -> str | None:
        if isinstance(self.question, Region):
            return None
        return "the dynamic program needs a fixed threshold; use learnt in place of optimal"

    def asked_about(self, means: Floats) -> Floats:
        """From the means of a state's series to those that the question is about."""
        return means

    def typical_means(self, random: np.random.Generator) -> Floats:
        """For each item, a mean from the known prior. Together they have its very quantiles."""
        assert self.prior.known is not None
        return random.permutation(self.prior.known.quantiles(self.n))

    def series_means(self, means: Floats, random: np.random.Generator) -> Floats:
        """The reverse of `asked_about`, with a draw of anything that those leave open."""
        return means

    def by_series(self, state: State, units: Floats) -> Floats:
        """From each item's coming units to those of the state's series."""
        return units

    def draw(self, key: Key) -> ThresholdDraw:
        if self.population is not None:
            return self.population.draw(key, self.n)
        start = State.start(self, 0, 1)
        return sampled(start.belief.distribution, self.known_likelihood(start), key, self.n)

    def draw_given(self, key: Key, truth: Flags, means: Floats) -> ThresholdDraw:
        low, high = self.kind.support
        if self.n_series != self.n:
            raise InputError("the function gives one mean a test, and two arms need two")
        if not low <= means.min() <= means.max() <= high:
            raise InputError(f"the means must lie from {low:g} to {high:g}, as the readings do")
        if (truth != self.question.answers(means)).any():
            raise InputError(f"the alternatives must be the tests whose means are {self.question}")
        return ThresholdDraw(key, truth, cast(KnownLikelihood, self.likelihood).items(means))

    def log_odds(self, state: State) -> Floats:
        return self._belief(state).log_odds

    @one_thread
    def posterior(self, state: State) -> GridBelief:
        found, everything = self.findings(state), self.all_evidence(state)
        own = everything if self.pilot is None else everything[: self.n]
        return self.question.belief(
            lambda region: GridBelief(
                region, self.prior.distribution(everything, region), own, found
            )
        )

    def program(self, budget: float, stages: int) -> LatticeProgram:
        return self._solver.program(budget, stages)

    def bound_limit(self, budget: float) -> float:
        return self._solver.bound_limit(budget)

    def blind(self) -> "Threshold":
        return self._blind

    def can_plan(self, state: State) -> bool:
        """Whether anything is yet known of the means, and of the noise."""
        if self.prior.known is None and self.pilot is None and not state.spent.any():
            return False
        return self.knows_noise(state)

    def knows_noise(self, state: State) -> bool:
        return self.likelihood.knows_noise(self._totals(state))

    def known_likelihood(self, state: State, n: int | None = None) -> KnownLikelihood:
        """With the noise fixed at what has been seen, for `n` fresh items."""
        if self.population is not None and n in (None, self.n):
            return cast(KnownLikelihood, self.likelihood)
        series = (n or self.n) * self.n_series // self.n
        return self.likelihood.fixed(
            self.findings(state).evidence, series, self._typical_mean(state)
        )

    def informed(self, state: State, n: int | None = None) -> "Threshold":
        """A model of `n` fresh items, which is told what these readings and any pilot show."""
        n, belief = n or self.n, self._belief(state)
        caps = self.max_units if n == self.n or self.caps is None else float(self.caps.max())
        return replace(
            self,
            question=belief.region,
            n=n,
            likelihood=self.known_likelihood(state, n),
            prior=GivenPrior(belief.distribution),
            max_units=caps,
            costs=self.costs if n == self.n else None,
            pilot=None,
            population=None,
        )

    def all_evidence(self, state: State) -> Evidence:
        """That of the `n` items, and after it any pilot's."""
        return self.findings(state).evidence

    @one_thread
    def findings(self, state: State) -> Findings:
        """A model that is told the truth is told that readings share nothing."""
        if self.population is not None:
            return Findings(self.likelihood.evidence(self._totals(state)))
        if (found := self._findings.get(state)) is None:
            found = self._findings[state] = findings_of(self.likelihood, self.batches(state))
        return found

    def batches(self, state: State) -> BatchTotals:
        batches = BatchTotals.at(state)
        return batches if self.pilot is None else batches.followed_by(self.pilot)

    def _typical_mean(self, state: State) -> float:
        """Of the readings whose noise matters most."""
        return self._belief(state).distribution.crossings(self.miss_cost)[0]

    def _belief(self, state: State) -> GridBelief:
        """The state's own if it can serve, which saves learning the distribution twice."""
        belief: GridBelief = state.belief if state.problem is self else self.posterior(state)
        return belief

    def _totals(self, state: State) -> Totals:
        totals = Totals.at(state)
        return totals if self.pilot is None else Totals.joined(totals, self.pilot.totals)

    @cached_property
    def _findings(self) -> WeakKeyDictionary[State, Findings]:
        return WeakKeyDictionary()

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self, self.known_likelihood(State.start(self, 0, 1)))

    @cached_property
    def _blind(self) -> "Threshold":
        if self.population is None:
            return self
        likelihood = cast(KnownLikelihood, self.likelihood).blind()
        return replace(self, likelihood=likelihood, prior=LearntPrior(), population=None)
