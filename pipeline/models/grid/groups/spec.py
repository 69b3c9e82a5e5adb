"""The config's keys for two groups with any likelihood, and the models that they describe."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn, Self

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.models.catalogue import LIKELIHOODS, Limits
from pipeline.models.grid.scipy_laws import checked_law

# The numerical stack is imported inside the methods, so that bad input is refused at once.
if TYPE_CHECKING:
    from pipeline.common.usercode.registration import UserCode
    from pipeline.models.grid.groups.prior import GroupMeans
    from pipeline.models.interface import Model

Means = float | dict[str, Any]


@dataclass(frozen=True)
class GroupsSpec:
    """`likelihood` is the name of a built-in one, or the user's code that the config has found."""

    n: int
    likelihood: "str | UserCode"
    means0: Means
    means1: Means
    miss_cost: float

    @classmethod
    def checked(cls, keys: Mapping[str, Any], replay: bool, typed: Collection[str]) -> Self:
        if replay:
            _refuse_replay()
        return cls(
            n=fields.whole("model.n", keys["n"], 1, fields.MOST_TESTS),
            likelihood=keys["likelihood"],
            means0=_checked_means("model.means0", keys["means0"]),
            means1=_checked_means("model.means1", keys["means1"]),
            miss_cost=fields.positive("model.miss_cost", keys["miss_cost"]),
        )

    def simulated(
        self, p0s: tuple[float, ...], limits: Limits, fixed: Collection[str] = ()
    ) -> tuple[dict[float, "Model"], dict[str, Any]]:
        from pipeline.models.grid.groups.checks import check_likelihood
        from pipeline.models.grid.groups.family import ExponentialFamily
        from pipeline.models.grid.groups.model import Groups
        from pipeline.models.grid.groups.prior import GroupsPrior

        groups = _group("model.means0", self.means0), _group("model.means1", self.means1)
        reference = (groups[0].median + groups[1].median) / 2
        if isinstance(given := self.likelihood, str):
            family = ExponentialFamily(LIKELIHOODS[given], reference)
            settings = {"model.likelihood": given}
        else:
            family = ExponentialFamily(given.serialized, reference)
            settings = {f"model.likelihood.{key}": each for key, each in given.settings.items()}
            settings["model.likelihood"] = given.settings["class"]
        check_likelihood(f"the likelihood {settings['model.likelihood']}", family, *groups)
        rest = self.n, self.miss_cost, limits.max_units, limits.fdr
        models: dict[float, Model] = {
            p0: Groups(GroupsPrior(family, *groups, p0), *rest) for p0 in p0s
        }
        return models, settings

    def recorded(self, readings: Any, limits: Limits) -> NoReturn:
        _refuse_replay()

    def recording(self, readings: Any, labels: Any) -> NoReturn:
        _refuse_replay()

    def fitted(self, pilot: Any, p0: float | None, n: int, limits: Limits) -> NoReturn:
        _refuse_replay()


def _checked_means(key: str, given: Any) -> Means:
    if isinstance(given, Mapping):
        return checked_law(key, given)
    try:
        return fields.number(key, given)
    except InputError:
        raise InputError(
            f"{key} must be a number, or a distribution as in '{key}={{distribution: gamma, "
            f"args: [4, 1, 0.25]}}', not {given!r:.60}"
        ) from None


def _group(key: str, means: Means) -> "GroupMeans":
    from pipeline.models.grid.groups.prior import GroupMeans

    if isinstance(means, dict):
        return GroupMeans(key, means["distribution"], tuple(means["args"]))
    return GroupMeans(key, None, (means,))


def _refuse_replay() -> NoReturn:
    raise InputError(
        "model=groups only simulates; to replay readings that are not Gaussian, use "
        "model=threshold with their model.kind"
    )
