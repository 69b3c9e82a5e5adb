"""The config's keys for the threshold question, and the models that they describe."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.models.catalogue import Limits
from pipeline.models.grid.kinds import Kind
from pipeline.models.grid.questions.keys import QUESTIONS, QuestionKeys
from pipeline.models.grid.region import Region
from pipeline.models.grid.scipy_laws import checked_law

# The numerical stack is imported inside the methods, so that bad input is refused at once.
if TYPE_CHECKING:
    from pipeline.models.grid.distribution import Distribution
    from pipeline.models.grid.likelihoods.interface import KnownLikelihood
    from pipeline.models.grid.populations import Population
    from pipeline.models.grid.question import Question
    from pipeline.models.interface import Model
    from pipeline.models.recorded_batches import RecordedBatches
    from pipeline.models.recording import Recording
    from pipeline.numerics.checks import Flags
    from pipeline.tables.readings import Readings

_ONE_QUESTION = (
    "one of model.above, model.below, model.between and model.outside, or else model.top, "
    "model.bottom or model.bh"
)


@dataclass(frozen=True)
class ThresholdSpec:
    """A replay's data replace `n`, `means`, `differences`, `frequencies` and `noise_spread`."""

    n: int | None
    kind: str
    scale: tuple[int, int] | None
    above: float | None
    below: float | None
    between: tuple[float, ...] | None
    outside: tuple[float, ...] | None
    means: dict[str, Any] | None
    frequencies: tuple[float, ...] | None
    noise_var: float | None
    noise_spread: float | None
    miss_cost: float
    top: int | None = None
    bottom: int | None = None
    bh: float | None = None
    arms: tuple[str, ...] | None = None
    differences: dict[str, Any] | None = None

    @classmethod
    def checked(cls, keys: Mapping[str, Any], replay: bool, typed: Collection[str]) -> Self:
        kind = Kind.checked(keys, "model.")
        asked = QuestionKeys.checked(keys, kind, "model.")
        if not (asked.key or replay):
            raise InputError(f"the threshold model needs {_ONE_QUESTION}, as in model.above=0.5")
        means, simulated = keys.get("means"), kind.takes("noise_var") and not replay
        spread = fields.number("model.noise_spread", keys.get("noise_spread") or 0, 0, 1.5)
        return cls(
            n=None if replay else fields.whole("model.n", keys["n"], 1, fields.MOST_TESTS),
            kind=kind.name,
            scale=kind.scale,
            **{key: asked.value if key == asked.key else None for key in QUESTIONS},
            arms=asked.arms or None,
            differences=None if replay else _differences(keys.get("differences"), asked, kind),
            means=None if replay else checked_law("model.means", means, kind.usual_means),
            frequencies=None if replay else _frequencies(keys.get("frequencies"), kind),
            noise_var=(kind.noise_var or 1.0) if simulated else kind.noise_var,
            noise_spread=spread if simulated else None,
            miss_cost=fields.positive("model.miss_cost", keys["miss_cost"]),
        )

    @property
    def reading(self) -> Kind:
        return Kind.checked(vars(self))

    @property
    def asked(self) -> QuestionKeys:
        return QuestionKeys.checked(vars(self), self.reading, "model.")

    def simulated(
        self, p0s: tuple[float, ...], limits: Limits, fixed: Collection[str] = ()
    ) -> tuple[dict[float, "Model"], dict[str, Any]]:
        """One model, whose p0 is its share of yes answers."""
        from pipeline.models.grid.arms.populations import NamedArms
        from pipeline.models.grid.model import likelihoods_of
        from pipeline.models.grid.populations import Named

        if "p0" in fixed:
            raise InputError("p0 follows from the means; give means.distribution or means.args")
        assert self.means is not None
        assert self.n is not None
        kind, question = self.reading, self._question(self.n, limits)
        series, boundaries = (2 * self.n, ()) if self.arms else (self.n, question.boundaries)
        likelihood = likelihoods_of(kind).for_simulation(
            kind, series, boundaries, self.frequencies, self.noise_spread
        )
        law = self.means["distribution"], tuple(self.means["args"])
        named = Named(question, law[0], law[1], likelihood, kind.support)
        named.check()
        if self.differences is None:
            distribution = named.distribution(named.region(self.n))
            model = self._told(self.n, likelihood, distribution, named, limits)
        else:
            arms = NamedArms(
                named, self.differences["distribution"], tuple(self.differences["args"])
            )
            model = self._two_arms(self.n, likelihood, arms, limits)
        return {fields.label(float(model.p)): model}, {}

    def recorded(self, readings: "Readings", limits: Limits) -> "Model":
        """A replay without labels: the model's own draws resample these items' readings.

        Every item needs a reading that was not lost.
        """
        import numpy as np

        from pipeline.models.grid.model import likelihoods_of
        from pipeline.models.grid.populations import Recorded, gathered
        from pipeline.models.grid.readings import check_readings, kept

        if not self.asked.key:
            raise InputError(f"a replay needs data.labels, or else {_ONE_QUESTION}")
        kind = self.reading
        check_readings(kind, readings)
        if self.arms:
            return self._recorded_arms(readings, limits)
        rows = kept(readings)
        question = self._question(int(rows.index.max()) + 1, limits)
        likelihood = likelihoods_of(kind).for_replay(kind, rows, question.boundaries)
        recorded = Recorded(question, rows, likelihood, self._batches(readings))
        means = recorded.totals.mean
        region = question.region_among(means, np.ones(means.size))
        histogram = gathered(region, means, np.ones(means.size), likelihood)
        return self._told(means.size, likelihood, histogram, recorded, limits)

    def recording(self, readings: "Readings", labels: "Flags") -> "Recording":
        from pipeline.models.grid.readings import check_readings
        from pipeline.models.recording import Recording

        if self.arms or not isinstance(self.asked.question, Region):
            key = "arms" if self.arms else self.asked.key
            raise InputError(
                f"with model.{key}, the truth is each item's mean over all its readings; leave "
                "data.labels out"
            )
        check_readings(self.reading, readings)
        return Recording.of(readings, labels, self.noise_var, whole=self.reading.whole)

    def fitted(self, pilot: "Recording", p0: float | None, n: int, limits: Limits) -> "Model":
        import numpy as np

        from pipeline.models.grid.model import Threshold
        from pipeline.models.grid.readings import PlainRows

        index, ones = np.repeat(np.arange(pilot.lengths.size), pilot.lengths), 0 * pilot.values + 1
        units = ones if pilot.units is None else pilot.units * ones
        rows = PlainRows(
            index, pilot.values, units, 0 * ones if pilot.squares is None else pilot.squares
        )
        costs = {"miss_cost": self.miss_cost, "max_units": limits.max_units, "fdr": limits.fdr}
        question = self.asked.question
        return Threshold.asked(self.reading, question, n, (), rows, pilot.labels, p0, **costs)

    def _question(self, n: int, limits: Limits) -> "Question":
        self.asked.check_list(n, self.miss_cost, limits.fdr)
        return self.asked.question

    def _recorded_arms(self, readings: "Readings", limits: Limits) -> "Model":
        from pipeline.models.grid.arms.populations import RecordedArms
        from pipeline.models.grid.arms.series import by_series, check_pairs
        from pipeline.models.grid.model import likelihoods_of
        from pipeline.models.grid.populations import Recorded
        from pipeline.models.grid.readings import kept

        check_pairs(readings)
        n, rows = len(readings.items), kept(by_series(readings))
        likelihood = likelihoods_of(self.reading).for_replay(self.reading, rows, ())
        series = Recorded(Region(), rows, likelihood, self._batches(by_series(readings)))
        arms = RecordedArms(self._question(n, limits), series)
        return self._two_arms(n, likelihood, arms, limits)

    def _batches(self, readings: "Readings") -> "RecordedBatches | None":
        import numpy as np

        from pipeline.models.recorded_batches import RecordedBatches
        from pipeline.models.recording import Recording, has_batches

        if not has_batches(readings):
            return None
        unlabelled = np.zeros(len(readings.items), bool)
        return RecordedBatches(
            Recording.of(readings, unlabelled, self.noise_var, self.reading.whole)
        )

    def _two_arms(
        self, n: int, likelihood: "KnownLikelihood", population: "Population", limits: Limits
    ) -> "Model":
        from pipeline.models.grid.arms.model import TwoArms
        from pipeline.models.grid.priors.learnt import LearntPrior

        parts = self.reading, self.asked.question, n, likelihood, LearntPrior()
        return TwoArms(*parts, self.miss_cost, limits.max_units, limits.fdr, None, population)

    def _told(
        self,
        n: int,
        likelihood: "KnownLikelihood",
        distribution: "Distribution",
        population: "Population",
        limits: Limits,
    ) -> "Model":
        from pipeline.models.grid.model import Threshold
        from pipeline.models.grid.priors.interface import GivenPrior

        parts = self.reading, self.asked.question, n, likelihood, GivenPrior(distribution)
        return Threshold(*parts, self.miss_cost, limits.max_units, limits.fdr, None, population)


def _differences(given: Any, asked: QuestionKeys, kind: Kind) -> dict[str, Any] | None:
    """By default Gaussian, with an sd of a tenth of the scale, or a half if that has no ends."""
    spread = 0.5 if kind.scale is None else (kind.scale[1] - kind.scale[0]) / 10
    law = checked_law("model.differences", given, ("norm", (0, spread)))
    if not asked.arms and given and given.get("distribution"):
        raise InputError("model.differences is for two arms; give 'model.arms=[new,old]' too")
    return law if asked.arms else None


def _frequencies(given: Any, kind: Kind) -> tuple[float, ...] | None:
    if given is None:
        return None
    count = int(kind.support[1] - kind.support[0]) + 1
    if not isinstance(given, list | tuple) or len(given) != count:
        raise InputError(f"model.frequencies must be {count} numbers, one for each rating")
    return tuple(fields.positive("model.frequencies", each) for each in given)
