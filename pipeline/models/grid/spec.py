"""The config's keys for the threshold question, and the models that they describe."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.models.catalogue import Limits
from pipeline.models.grid.question import KEYS, Question

# The numerical stack is imported inside the methods, so that bad input is refused at once.
if TYPE_CHECKING:
    from pipeline.models.grid.distribution import Distribution
    from pipeline.models.grid.families import Tilted
    from pipeline.models.grid.populations import Population
    from pipeline.models.grid.readings import Rows
    from pipeline.models.interface import Model
    from pipeline.models.recording import Recording
    from pipeline.numerics.checks import Flags, Floats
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
        question = Question.checked(keys, "model.")
        asked: dict[str, Any] = dict.fromkeys(("above", "below", "between", "outside"))
        if question.relation is not None:
            boundaries = question.boundaries
            asked[question.relation] = boundaries if len(boundaries) > 1 else boundaries[0]
        elif not replay:
            raise InputError(
                "the threshold model needs one of model.above, model.below, model.between and "
                "model.outside, as in model.above=0.5"
            )
        simulated = question.scale is None and not replay
        if question.scale is not None and keys.get("noise_spread"):
            raise InputError("model.noise_spread is for continuous readings; leave it out")
        spread = fields.number("model.noise_spread", keys.get("noise_spread") or 0, 0, 1.5)
        return cls(
            n=None if replay else fields.whole("model.n", keys["n"], 1, fields.MOST_TESTS),
            kind=question.kind,
            scale=question.scale,
            **asked,
            means=None if replay else _means(keys.get("means"), question),
            frequencies=None if replay else _frequencies(keys.get("frequencies"), question),
            noise_var=(question.noise_var or 1.0) if simulated else question.noise_var,
            noise_spread=spread if simulated else None,
            miss_cost=fields.positive("model.miss_cost", keys["miss_cost"]),
        )

    @property
    def question(self) -> Question:
        return Question.checked({key: getattr(self, key) for key in KEYS})

    def simulated(
        self, p0s: tuple[float, ...], limits: Limits, fixed: Collection[str] = ()
    ) -> tuple[dict[float, "Model"], dict[str, Any]]:
        """One model, whose p0 is its share of yes answers."""
        from pipeline.models.grid.populations import Named

        if "p0" in fixed:
            raise InputError("p0 follows from the means; give means.distribution or means.args")
        assert self.means is not None
        assert self.n is not None
        noise = self._noise(self.n)
        named = Named(self.question, self.means["distribution"], tuple(self.means["args"]), noise)
        model = self._told(self.n, noise, named.distribution(), named, limits)
        return {fields.label(float(model.p)): model}, {}

    def recorded(self, readings: "Rows", limits: Limits) -> "Model":
        """A replay without labels: the model's own draws resample these items' readings.

        Every item needs a reading that was not lost.
        """
        import numpy as np

        from pipeline.models.grid.frequencies import fit_family
        from pipeline.models.grid.populations import Recorded, gathered
        from pipeline.models.grid.readings import check_readings, kept

        question = self.question
        if not question.boundaries:
            raise InputError(
                "a replay needs data.labels, or else one of model.above, model.below, "
                "model.between and model.outside"
            )
        check_readings(question, readings)
        recorded = Recorded(question, kept(readings), fit_family(question, [readings]))
        totals = recorded.totals
        variances = totals.squares / totals.spent
        if recorded.family is None and not variances.any():
            raise InputError(
                "no item has two different readings, so a replay has no noise to draw from; give "
                "replicates, or an `sd` column"
            )
        noise = recorded.family or np.maximum(variances, 1e-4 * variances.mean())
        histogram = gathered(question, totals.mean, np.ones(totals.mean.size), noise)
        return self._told(totals.mean.size, noise, histogram, recorded, limits)

    def recording(self, readings: "Readings", labels: "Flags") -> "Recording":
        from pipeline.models.grid.readings import check_readings
        from pipeline.models.recording import Recording

        check_readings(self.question, readings)
        return Recording.of(readings, labels, self.noise_var, whole=self.scale is not None)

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
        return Threshold.asked(self.question, n, (), rows, pilot.labels, p0, **costs)

    def _noise(self, n: int) -> "Tilted | Floats":
        import numpy as np
        from scipy.special import ndtri

        from pipeline.models.grid.frequencies import tilted
        from pipeline.models.grid.pricing import scattered

        if self.scale is not None:
            low, high = self.scale
            return tilted(low, np.log(self.frequencies or [1.0] * (high - low + 1)))
        assert self.noise_var is not None
        ranks = np.argsort(np.argsort(scattered(np.arange(n))))
        variances: Floats = self.noise_var * np.exp(
            2 * (self.noise_spread or 0) * ndtri((ranks + 0.5) / n)
        )
        return variances

    def _told(
        self,
        n: int,
        noise: "Tilted | Floats",
        distribution: "Distribution",
        population: "Population",
        limits: Limits,
    ) -> "Model":
        from pipeline.models.grid.families import Tilted
        from pipeline.models.grid.model import Threshold

        family, variances = (noise, None) if isinstance(noise, Tilted) else (None, noise)
        costs = self.miss_cost, limits.max_units, limits.fdr
        return Threshold(
            self.question, n, family, *costs, distribution, variances, None, population
        )


def _means(given: Any, question: Question) -> dict[str, Any]:
    """By default, uniform along a scale, and otherwise standard normal."""
    means = fields.section("model.means", given or {}, ("distribution", "args"))
    name, arguments = means["distribution"], means["args"]
    if name is None and arguments:
        raise InputError("model.means.args needs model.means.distribution, a name from scipy.stats")
    if name is None and question.scale is not None:
        name, arguments = "uniform", [question.scale[0], question.scale[1] - question.scale[0]]
    listed = arguments if isinstance(arguments, list | tuple) else [arguments]
    return {
        "distribution": fields.text("model.means.distribution", name or "norm"),
        "args": [fields.number("model.means.args", each) for each in listed if each is not None],
    }


def _frequencies(given: Any, question: Question) -> tuple[float, ...] | None:
    if given is None:
        return None
    if question.kind != "rating" or question.scale is None:
        raise InputError("model.frequencies is for ratings; leave it out")
    count = question.scale[1] - question.scale[0] + 1
    if not isinstance(given, list | tuple) or len(given) != count:
        raise InputError(f"model.frequencies must be {count} numbers, one for each rating")
    return tuple(fields.positive("model.frequencies", each) for each in given)
