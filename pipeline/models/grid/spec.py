"""The config's keys for the threshold question, and the models that they describe."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.models.catalogue import Limits
from pipeline.models.grid.kinds import Kind
from pipeline.models.grid.region import RELATIONS, Region
from pipeline.models.grid.scipy_laws import checked_law

# The numerical stack is imported inside the methods, so that bad input is refused at once.
if TYPE_CHECKING:
    from pipeline.models.grid.distribution import Distribution
    from pipeline.models.grid.likelihoods.interface import KnownLikelihood
    from pipeline.models.grid.populations import Population
    from pipeline.models.grid.readings import ReadingRows
    from pipeline.models.interface import Model
    from pipeline.models.recording import Recording
    from pipeline.numerics.checks import Flags
    from pipeline.tables.readings import Readings


@dataclass(frozen=True)
class ThresholdSpec:
    """A replay takes `n`, `means`, `frequencies` and `noise_spread` from its data instead."""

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

    @classmethod
    def checked(cls, keys: Mapping[str, Any], replay: bool, typed: Collection[str]) -> Self:
        kind = Kind.checked(keys, "model.")
        region = Region.checked(keys, kind, "model.")
        if not (region.boundaries or replay):
            raise InputError(
                "the threshold model needs one of model.above, model.below, model.between and "
                "model.outside, as in model.above=0.5"
            )
        means, simulated = keys.get("means"), kind.takes("noise_var") and not replay
        spread = fields.number("model.noise_spread", keys.get("noise_spread") or 0, 0, 1.5)
        return cls(
            n=None if replay else fields.whole("model.n", keys["n"], 1, fields.MOST_TESTS),
            kind=kind.name,
            scale=kind.scale,
            **dict.fromkeys(RELATIONS) | region.keys,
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
    def region(self) -> Region:
        return Region.checked(vars(self), self.reading)

    def simulated(
        self, p0s: tuple[float, ...], limits: Limits, fixed: Collection[str] = ()
    ) -> tuple[dict[float, "Model"], dict[str, Any]]:
        """One model, whose p0 is its share of yes answers."""
        from pipeline.models.grid.model import likelihoods_of
        from pipeline.models.grid.populations import Named

        if "p0" in fixed:
            raise InputError("p0 follows from the means; give means.distribution or means.args")
        assert self.means is not None
        assert self.n is not None
        kind, region = self.reading, self.region
        likelihood = likelihoods_of(kind).for_simulation(
            kind, self.n, region.boundaries, self.frequencies, self.noise_spread
        )
        law = self.means["distribution"], tuple(self.means["args"])
        named = Named(region, law[0], law[1], likelihood, kind.support)
        model = self._told(self.n, likelihood, named.distribution(region), named, limits)
        return {fields.label(float(model.p)): model}, {}

    def recorded(self, readings: "ReadingRows", limits: Limits) -> "Model":
        """A replay without labels: the model's own draws resample these items' readings.

        Every item needs a reading that was not lost.
        """
        import numpy as np

        from pipeline.models.grid.model import likelihoods_of
        from pipeline.models.grid.populations import Recorded, gathered
        from pipeline.models.grid.readings import check_readings, kept

        kind, region = self.reading, self.region
        if not region.boundaries:
            raise InputError(
                "a replay needs data.labels, or else one of model.above, model.below, "
                "model.between and model.outside"
            )
        check_readings(kind, readings)
        rows = kept(readings)
        likelihood = likelihoods_of(kind).for_replay(kind, rows, region.boundaries)
        recorded = Recorded(region, rows, likelihood)
        means = recorded.totals.mean
        histogram = gathered(region, means, np.ones(means.size), likelihood)
        return self._told(means.size, likelihood, histogram, recorded, limits)

    def recording(self, readings: "Readings", labels: "Flags") -> "Recording":
        from pipeline.models.grid.readings import check_readings
        from pipeline.models.recording import Recording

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
        return Threshold.asked(self.reading, self.region, n, (), rows, pilot.labels, p0, **costs)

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

        parts = self.reading, self.region, n, likelihood, GivenPrior(distribution)
        return Threshold(*parts, self.miss_cost, limits.max_units, limits.fdr, None, population)


def _frequencies(given: Any, kind: Kind) -> tuple[float, ...] | None:
    if given is None:
        return None
    count = int(kind.support[1] - kind.support[0]) + 1
    if not isinstance(given, list | tuple) or len(given) != count:
        raise InputError(f"model.frequencies must be {count} numbers, one for each rating")
    return tuple(fields.positive("model.frequencies", each) for each in given)
