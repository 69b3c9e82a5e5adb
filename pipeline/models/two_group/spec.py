"""The config's keys for the paper's model, and the models that they describe."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from pipeline.common import fields
from pipeline.common.errors import InputError, InputWarning
from pipeline.common.fingerprint import table_digest
from pipeline.models.catalogue import Limits

# The numerical stack is imported inside the methods, so that bad input is refused at once.
if TYPE_CHECKING:
    from pipeline.models.interface import Model
    from pipeline.models.recording import Recording
    from pipeline.numerics.checks import Flags
    from pipeline.tables.readings import Readings

_GROUPS = ("mu0", "mu1", "var0", "var1")


@dataclass(frozen=True)
class TwoGroupSpec:
    """In a replay, a field that is None is fitted to the data."""

    n: int | None
    mu0: float | None
    mu1: float | None
    var0: float | None
    var1: float | None
    noise_var: float | None
    miss_cost: float
    priors: str | None

    @classmethod
    def checked(cls, keys: Mapping[str, Any], replay: bool, typed: Collection[str]) -> Self:
        priors = fields.optional(fields.text, "model.priors", keys["priors"])
        if replay and priors:
            raise InputError("model.priors cannot be used in a replay, whose items share one prior")

        def read(check: Any, key: str, *limits: float) -> Any:
            fitted = replay and keys[key] is None
            return None if fitted else check(f"model.{key}", keys[key], *limits)

        from_file = replay or (priors is not None and "n" not in typed)
        return cls(
            n=None if from_file else read(fields.whole, "n", 1, fields.MOST_TESTS),
            mu0=read(fields.number, "mu0"),
            mu1=read(fields.number, "mu1"),
            var0=read(fields.number, "var0", 0),
            var1=read(fields.number, "var1", 0),
            noise_var=read(fields.positive, "noise_var"),
            miss_cost=fields.positive("model.miss_cost", keys["miss_cost"]),
            priors=priors,
        )

    def simulated(
        self, p0s: tuple[float, ...], limits: Limits, fixed: Collection[str] = ()
    ) -> tuple[dict[float, "Model"], dict[str, Any]]:
        import numpy as np

        from pipeline.models.two_group.belief import FIELDS, Belief
        from pipeline.models.two_group.model import TwoGroups

        table, n, from_files = {}, self.n, {}
        if self.priors is not None:
            from pipeline.tables.readers import read_priors

            frame = read_priors(self.priors)
            table = {name: frame[name].to_numpy() for name in FIELDS if name in frame}
            if n not in (None, len(frame)):
                raise InputError(
                    f"model.n is {n}, but {self.priors} has {len(frame)} rows; leave n out"
                )
            for key in fixed:
                if not np.isnan(table.get(key.replace("p0", "p"), np.nan)).any():
                    raise InputError(
                        f"{key} has no effect, as {self.priors} gives each test's; give another "
                        "table as priors"
                    )
            n = len(frame)
            from_files = {"model.n": n, "model.priors": table_digest(*table, *table.values())}
            if "p" in table and not np.isnan(table["p"]).any():
                asked, p0s = p0s, (fields.label(float(table["p"].mean())),)
                if p0s != asked:
                    message = f"{self.priors} gives each test's p, so p0 is their mean, {p0s[0]:g}"
                    warnings.warn(message, InputWarning, stacklevel=2)
        assert n is not None
        assert self.noise_var is not None
        models: dict[float, Model] = {}
        for p0 in p0s:
            prior = {"p": p0} | {name: getattr(self, name) for name in _GROUPS}
            prior |= {k: np.where(np.isnan(own), prior[k], own) for k, own in table.items()}
            models[p0] = TwoGroups(Belief(**prior), n, self.noise_var, self.miss_cost, *limits)
        return models, from_files

    def recorded(self, readings: "Readings", limits: Limits) -> "Model":
        raise InputError(
            "data.labels is needed for a replay of two groups; give data.labels=FILE, or ask a "
            "threshold question with model=threshold"
        )

    def recording(self, readings: "Readings", labels: "Flags") -> "Recording":
        from pipeline.models.lost_codes import notice_codes
        from pipeline.models.recording import Recording
        from pipeline.models.two_group.plausibility import notice_yes_or_no

        if not notice_yes_or_no(readings):
            notice_codes(readings)
        return Recording.of(readings, labels, self.noise_var)

    def fitted(self, pilot: "Recording", p0: float | None, n: int, limits: Limits) -> "Model":
        from pipeline.models.two_group.belief import FIELDS, Belief
        from pipeline.models.two_group.fitting import fit_prior
        from pipeline.models.two_group.model import TwoGroups

        model = {"p": p0} | {name: getattr(self, name) for name in (*_GROUPS, "noise_var")}
        given = {name: value for name, value in model.items() if value is not None}
        if len(given) < len(model):
            given = vars(fit_prior(*pilot.statistics(), pilot.labels)) | given
        prior = Belief(*(given[name] for name in FIELDS))
        return TwoGroups(prior, n, given["noise_var"], self.miss_cost, *limits)
