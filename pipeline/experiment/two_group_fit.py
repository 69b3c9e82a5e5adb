"""Fitting the two groups to a pilot, and checking the fit against the pilot itself."""

import math
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pipeline.common.errors import InputWarning
from pipeline.experiment.printing import frame_table
from pipeline.experiment.rehearsal import depth_of, misfit, rehearse, warn_of_misfit
from pipeline.models.lost_codes import notice_codes
from pipeline.models.recording import Recording
from pipeline.models.two_group.belief import FIELDS, Belief
from pipeline.models.two_group.fitting import fit_prior, item_statistics
from pipeline.models.two_group.model import TwoGroups
from pipeline.models.two_group.plausibility import notice_yes_or_no
from pipeline.numerics.checks import Flags, Floats, Integers
from pipeline.tables.readings import Readings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHECKS = ((0.15, 1), (0.15, 3), (0.5, 1))  # (share of the pilot's replicates, stages)


@dataclass(frozen=True)
class PilotFit:
    """`prior` and `noise_var` go into a `Plan`. With labels, `check` sets the loss that they
    predict on the pilot's items beside that of a replay."""

    prior: dict[str, float]
    noise_var: float
    check: pd.DataFrame | None = field(repr=False)
    _counts: Integers = field(repr=False)
    _means: Floats = field(repr=False)
    _labels: Flags | None = field(repr=False)

    def as_yaml(self) -> str:
        """To paste into a plan."""
        lines = ["prior:", *(f"  {k}: {_yaml_number(value)}" for k, value in self.prior.items())]
        lines.append(f"noise_var: {_yaml_number(self.noise_var)}")
        if self.check is not None:
            lines.append(
                "# Loss on the pilot's items, as the model predicts it and as a replay gives it:"
            )
            lines += [f"#   {line}" for line in frame_table(self.check).splitlines()]
        return "\n".join(lines)

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """The items' mean readings as a histogram, under the two fitted groups."""
        if axes is None:
            from matplotlib import pyplot

            axes = pyplot.subplots(layout="constrained")[1]
        edges = self._bin_edges()
        x = np.linspace(edges[0], edges[-1], 400)
        counts, items = np.unique(self._counts, return_counts=True)
        if self._labels is None:
            axes.hist(self._means, edges.tolist(), color="0.8", label="items")
        for h, (name, colour) in enumerate((("null", "#2c7bb6"), ("alternative", "#de2d26"))):
            if self._labels is not None:
                own = self._means[self._labels == h]
                axes.hist(
                    own, edges.tolist(), color=colour, alpha=0.35, label=f"items labelled {h}"
                )
            variance = self.prior[f"var{h}"] + self.noise_var / counts[:, None]
            density = np.exp(-0.5 * (x - self.prior[f"mu{h}"]) ** 2 / variance)
            share = self.prior["p"] if h else 1 - self.prior["p"]
            height = (
                share * (edges[1] - edges[0]) * items @ (density / np.sqrt(2 * np.pi * variance))
            )
            axes.plot(x, height, color=colour, label=f"fitted {name}")
        axes.set(xlabel="an item's mean reading", ylabel="items")
        axes.legend(frameon=False)
        return axes

    def _bin_edges(self) -> Floats:
        """Means of votes lie on a lattice, and bins that straddle it unevenly show false peaks."""
        distinct = np.unique(self._means.round(9))
        span = float(np.ptp(distinct)) or 1.0
        step = max(float(np.diff(distinct).min(initial=span)), span / 1e6)
        width = step * math.ceil(span / min(2 * math.sqrt(self._means.size), 50) / step)
        return np.asarray(
            distinct[0] - step / 2 + width * np.arange(int((span + step / 2) / width) + 2)
        )


def fit_groups(
    readings: Readings, known: Flags | None, miss_cost: float, hits: str | None
) -> PilotFit:
    if not notice_yes_or_no(readings):
        notice_codes(readings)
    recording = Recording.of(readings, np.zeros(0, bool) if known is None else known)
    counts, means, squares = recording.statistics()
    if known is None and recording.units is None:
        entries = readings.value, readings.units, readings.squares
        _, means, squares = item_statistics(readings.index, *entries)
    fitted = fit_prior(counts, means, squares, known, hits)
    for message in fitted.warnings:
        warnings.warn(message, InputWarning, stacklevel=2)
    prior = {name: getattr(fitted, name) for name in FIELDS}
    check = None
    if known is not None:
        check = _check(
            TwoGroups(Belief(**prior), counts.size, fitted.noise_var, miss_cost), recording
        )
    return PilotFit(prior, fitted.noise_var, check, counts, means, known)


def _check(problem: TwoGroups, pilot: Recording) -> pd.DataFrame:
    rows = []
    cases = {(max(round(share * depth_of(pilot)), 1), stages) for share, stages in _CHECKS}
    for per_item, stages in sorted(cases):
        check = rehearse(problem, per_item * problem.n, stages, pilot, only_uniform=stages == 1)
        assert check is not None
        rows.append((per_item, stages, check.name, check.predicted, check.replayed))
    warn_of_misfit(
        misfit(problem, pilot),
        "Give the plan this `pilot`, with its labels, and it will use the distribution that it "
        "learns for each label instead",
    )
    return pd.DataFrame(
        rows, columns=["units_per_item", "stages", "policy", "predicted", "replayed"]
    )


def _yaml_number(value: float) -> str:
    """YAML 1.1 reads 1e-05 as text, and needs 1.0e-05."""
    mantissa, e, exponent = f"{value:.10g}".partition("e")
    return f"{mantissa}{'.0' if e and '.' not in mantissa else ''}{e}{exponent}"
