"""A validated study, as frozen values. Light to import, so that bad input is refused at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pipeline.models.catalogue import ModelSpec
from pipeline.runtime.spec import ClusterSpec
from pipeline.tables.keys import TableKeys

if TYPE_CHECKING:
    from pipeline.common.usercode.shipping import Parcel


@dataclass(frozen=True)
class Replay:
    readings: str
    labels: str | None
    folds: int
    keys: TableKeys


@dataclass(frozen=True)
class PolicySpec:
    """`target(**arguments)` makes the policy. A label stands for one set of `settings`."""

    label: str
    stages: tuple[int, ...]
    target: str
    arguments: Mapping[str, Any]
    settings: Mapping[str, Any]
    sequential: bool = False
    title: str | None = None

    @property
    def is_own(self) -> bool:
        """Whether it is a user's code, and not built in."""
        return "code" in self.settings


@dataclass(frozen=True)
class MetricSpec:
    name: str
    parcel: "Parcel"
    settings: Mapping[str, Any]


@dataclass(frozen=True)
class Truth:
    """What generates the data. `keys` are those that were given."""

    model: ModelSpec
    p0: float | None
    noise_df: float | None
    keys: tuple[str, ...]


@dataclass(frozen=True)
class Trial:
    policy: str
    p0: float
    B: float
    T: int
    seed: int


@dataclass(frozen=True)
class Study:
    model: ModelSpec
    truth: Truth | None
    replay: Replay | None
    policies: tuple[PolicySpec, ...]
    metrics: tuple[MetricSpec, ...]
    p0: tuple[float, ...]  # Empty in a replay that fits it.
    B: tuple[float, ...]
    seeds: int
    seed: int
    whole_units: bool
    max_units: float | None
    fdr: float | None
    batch: int | None
    precision: float | None
    store: str
    overwrite: bool | tuple[str, ...]
    figures: tuple[str, ...]
    cluster: ClusterSpec
    rerun: Trial | None
    config: Mapping[str, Any]
    overrides: tuple[str, ...]
