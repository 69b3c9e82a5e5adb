"""What a pilot says about the items, for either model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import yaml

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.common.progress import progress
from pipeline.experiment.two_group_fit import PilotFit, fit_groups
from pipeline.models.state import State
from pipeline.tables.keys import KEYS, TableKeys
from pipeline.tables.pilots import read_pilot
from pipeline.tables.sources import Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pipeline.models.grid.summary import PriorSummary


@dataclass(frozen=True)
class ThresholdFit:
    """`facts` describe the learnt distribution of means: its `share` of yes, `quantiles`, …"""

    facts: dict[str, Any]
    _summary: "PriorSummary" = field(repr=False)

    def as_yaml(self) -> str:
        """The question, to paste into a plan, under what was learnt."""
        kind = self._summary.kind
        keys: dict[str, Any] = {"kind": kind.name}
        keys |= {"scale": kind.scale} if kind.takes("scale") else {}
        keys |= self._summary.region.keys
        lines = [
            f"{k}: {yaml.safe_dump(v, default_flow_style=True).splitlines()[0]}"
            for k, v in keys.items()
        ]
        return "\n".join([*(f"# {line}" for line in str(self._summary).splitlines()), *lines])

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """The learnt distribution of the items' true means, with the threshold."""
        if axes is None:
            from matplotlib import pyplot

            axes = pyplot.subplots(layout="constrained")[1]
        self._summary.draw(axes)
        return axes


def fit(
    pilot: Source,
    labels: Source | None = None,
    miss_cost: float = 1.0,
    *,
    hits: str | None = None,
    kind: str | None = None,
    scale: Sequence[int] | None = None,
    above: float | None = None,
    below: float | None = None,
    between: Sequence[float] | None = None,
    outside: Sequence[float] | None = None,
    noise_var: float | None = None,
    **keys: Any,
) -> PilotFit | ThresholdFit:
    """The two groups' prior and noise variance of greatest likelihood, from replicates.

    Without `labels`, the alternative is the higher group, or with `hits="low"` the lower. Warns if
    the groups cannot be told apart, or if a replay of a labelled pilot belies the model.

    With `kind`, it learns the distribution of means for a threshold question instead. Those
    arguments, and the `keys` that describe tables, such as `columns`, are as in a `Plan`.

    Raises:
        ValueError: if a table is wrong, or no item has two replicates.
    """
    miss_cost = fields.positive("miss_cost", miss_cost)
    question: dict[str, Any] = {"kind": kind, "scale": scale, "noise_var": noise_var}
    question |= {"above": above, "below": below, "between": between, "outside": outside}
    threshold = any(value is not None for value in question.values())
    if hits not in (None, "low", "high"):
        raise InputError(f"hits must be low or high, not {hits!r:.60}")
    if hits and (threshold or labels is not None):
        raise InputError("labels or a threshold already say which items are hits; leave hits out")
    fields.section("", keys, KEYS)
    if threshold:
        if labels is None and all(each is None for each in (above, below, between, outside)):
            raise InputError(
                "nothing says which items are wanted; give above, below, between or outside, "
                "or else labels"
            )
        return _learnt({"pilot": {"readings": pilot, "labels": labels}} | question | keys)
    readings, known = read_pilot(pilot, labels, TableKeys.checked(**keys))
    with progress("Fitting the two groups"):
        return fit_groups(readings, known, miss_cost, hits)


def _learnt(keys: dict[str, Any]) -> ThresholdFit:
    from pipeline.experiment.plans import Plan
    from pipeline.models.grid.model import Threshold
    from pipeline.models.grid.summary import PriorSummary

    plan = Plan(**keys)
    assert isinstance(plan.problem, Threshold)
    with progress("Learning the distribution"):
        summary = PriorSummary.of(plan.problem, State.start(plan.problem, 0, 1))
    return ThresholdFit(summary.facts(), summary)
