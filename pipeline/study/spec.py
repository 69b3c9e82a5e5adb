"""A validated study, as frozen values. Light to import, so that bad input is refused at once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pipeline.models.catalogue import ModelSpec
from pipeline.runtime.spec import ClusterSpec
from pipeline.tables.keys import TableKeys

if TYPE_CHECKING:
    from pipeline.common.usercode.registration import UserCode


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
    def name(self) -> str:
        """As for a metric, what `overwrite` calls it."""
        return self.label

    @property
    def is_own(self) -> bool:
        """Whether it is a user's code, and not built in."""
        return "code" in self.settings


@dataclass(frozen=True)
class MetricSpec:
    name: str
    code: "UserCode"

    @property
    def settings(self) -> Mapping[str, Any]:
        return self.code.settings


@dataclass(frozen=True)
class Truth:
    """What generates the data. `keys` were given, and a user's `function` may draw the tests."""

    model: ModelSpec
    p0: float | None
    noise_df: float | None
    keys: tuple[str, ...]
    function: "UserCode | None" = None
    batch_sd: float = 0.0
    stage_shift: float = 0.0


@dataclass(frozen=True)
class Trial:
    policy: str
    p0: float
    B: float
    T: int
    seed: int


@dataclass(frozen=True)
class Study:
    """A checked config.

    Attributes:
        check: how many stored trials of each cell are run again, or None for the usual sample.
        shared_code: by config key, the user's code that all policies' trials depend on.
    """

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
    check: int | None = None
    shared_code: Mapping[str, "UserCode"] = field(default_factory=dict)

    @property
    def has_risk(self) -> bool:
        """Whether the posterior under the truth is known, so that trials have an expected loss."""
        return not (self.replay or (self.truth and self.truth.function))

    @property
    def overwritten(self) -> tuple[str, ...]:
        """The policies and metrics that `overwrite` names."""
        return () if isinstance(self.overwrite, bool) else self.overwrite
