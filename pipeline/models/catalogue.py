"""The models that a config can name, and what each must make of its keys. Light to import."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

if TYPE_CHECKING:
    from pipeline.models.interface import Model
    from pipeline.models.recording import Recording
    from pipeline.numerics.checks import Flags, Floats
    from pipeline.tables.readings import Readings

# By the config's `model.family`. The first is the default.
MODELS = {
    "two_group": "pipeline.models.two_group.spec:TwoGroupSpec",
    "threshold": "pipeline.models.grid.spec:ThresholdSpec",
    "groups": "pipeline.models.grid.groups.spec:GroupsSpec",
}
# By the config's `model.likelihood`, which may instead name a user's class.
LIKELIHOODS = {
    name: f"pipeline.models.grid.groups.likelihood:{name.title()}"
    for name in ("poisson", "exponential", "bernoulli")
}


class Limits(NamedTuple):
    """What a study or a plan adds to a model's own keys."""

    whole_units: bool
    max_units: "Floats | float | None"
    fdr: float | None = None


class ModelSpec(Protocol):
    """The config's `model` section, as a frozen dataclass with a field for each key."""

    @classmethod
    def checked(cls, keys: Mapping[str, Any], replay: bool, typed: Collection[str]) -> Self:
        """Raises InputError. `typed` has the keys that were given as overrides."""

    def simulated(
        self, p0s: tuple[float, ...], limits: Limits, fixed: Collection[str] = ()
    ) -> tuple[dict[float, "Model"], dict[str, Any]]:
        """The model at each p0 of the store, and the settings that files have supplied.

        Raises InputError if a key in `fixed`, of which `p0` may be one, would have no effect.
        """

    def recorded(self, readings: "Readings", limits: Limits) -> "Model":
        """For a replay without labels: a model whose draws resample these readings."""

    def recording(self, readings: "Readings", labels: "Flags") -> "Recording":
        """Labelled readings, checked, in the form that replays deal from."""

    def fitted(self, pilot: "Recording", p0: float | None, n: int, limits: Limits) -> "Model":
        """A model of `n` tests, with whatever is not given fitted to a labelled pilot."""
