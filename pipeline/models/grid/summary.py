"""What was learnt, in numbers and in a picture."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.kinds import Kind
from pipeline.models.grid.likelihoods.interface import Evidence
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.region import Region
from pipeline.models.state import State
from pipeline.numerics.checks import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_BARS = 50
_NO, _YES = "#2c7bb6", "#d7301f"


@dataclass(frozen=True, eq=False)
class PriorSummary:
    """The learnt `distribution` of means, and the `evidence` of the items that showed it."""

    kind: Kind
    region: Region
    distribution: Distribution
    evidence: Evidence

    @classmethod
    def of(cls, model: Threshold, state: State) -> "PriorSummary":
        everything = model.all_evidence(state)
        return cls(
            model.kind,
            state.belief.region,
            state.belief.distribution,
            everything[everything.units > 0],
        )

    def facts(self) -> dict[str, Any]:
        """Plain values, in the order in which to print them."""
        distribution, evidence = self.distribution, self.evidence
        facts: dict[str, Any] = {
            "items": evidence.units.size,
            "readings": round(evidence.units.sum()),
            "share": distribution.share,
        }
        parts = {"": distribution.weights}
        if not distribution.boundaries:
            parts = {"label_0_": distribution.null, "label_1_": distribution.alternative}
        for name, weights in parts.items():
            facts[f"{name}mean"] = float(np.average(distribution.means, weights=weights))
            facts[f"{name}quantiles"] = self._quantiles(weights, _QUANTILES).tolist()
        if self.kind.takes("noise_var"):
            low, middle, high = np.quantile(
                evidence.noise(evidence.mean), [0.05, 0.5, 0.95]
            ).tolist()
            facts |= {"noise_var": middle, "noise_var_range": [low, high]}
        return facts

    def __str__(self) -> str:
        facts = self.facts()
        noun = f"{self.kind.name} readings"
        lines = [
            f"Learnt from {facts['readings']:,} {noun} of {facts['items']:,} items.",
            f"About {100 * facts['share']:.3g}% of the items are {self.region}.",
        ]
        for name, whose in ("", ""), ("label_0_", " with label 0"), ("label_1_", " with label 1"):
            if f"{name}mean" in facts:
                mean, low, lower, _, upper, high = _alike(
                    facts[f"{name}mean"], *facts[f"{name}quantiles"]
                )
                lines.append(
                    f"True means{whose} average {mean}; half lie from {lower} to {upper}, and 90% "
                    f"from {low} to {high}."
                )
        if "noise_var" in facts:
            low, high = facts["noise_var_range"]
            varying = f"; for 90% of items, {low:.3g} to {high:.3g}" if high > 1.2 * low else ""
            lines.append(f"One reading has a variance of {facts['noise_var']:.3g}{varying}.")
        return "\n".join(lines)

    def draw(self, axes: "Axes") -> None:
        """Bars for the learnt distribution, and a line at each boundary."""
        distribution, boundaries = self.distribution, self.region.boundaries
        bars = self._bars()
        below = [self._below(w, bars[1:-1]) for w in (distribution.null, distribution.alternative)]
        null = np.diff(below[0], prepend=0, append=distribution.null.sum())
        alternative = np.diff(below[1], prepend=0, append=distribution.alternative.sum())
        names = "true means: no", f"true means: yes ({distribution.share:.1%})"
        if not boundaries:
            names = "true means: label 0", "true means: label 1"
        floor = 0 * null if not boundaries else null
        axes.stairs(null, bars, fill=True, color=_NO, alpha=0.6, label=names[0])
        axes.stairs(
            floor + alternative,
            bars,
            baseline=floor,
            fill=True,
            color=_YES,
            alpha=0.6,
            label=names[1],
        )
        if not self.kind.whole:  # Those of whole numbers would make a comb.
            raw = np.histogram(np.clip(self.evidence.mean, bars[0], bars[-1]), bars)[0]
            raw = raw / max(raw.sum(), 1)
            axes.stairs(raw, bars, color="0.25", linewidth=0.8, label="observed means, with noise")
        for number, boundary in enumerate(boundaries):
            label = None if number else str(self.region)
            axes.axvline(boundary, color="black", linestyle="--", linewidth=1, label=label)
        heights = null + alternative
        if heights.max() > 15 * np.quantile(heights, 0.8):  # A spike would flatten all the rest.
            axes.set_yscale("log")
            axes.set_ylim(0.2 / max(self.evidence.units.size, 10), 1.5)
        whole = (bars[0], bars[-1]) == self.kind.support
        title = "an item's mean" + ("" if whole else " (the outer bars include all beyond them)")
        axes.set(xlim=(bars[0], bars[-1]), xlabel=title, ylabel="share of items")
        axes.legend(edgecolor="none", framealpha=1)

    def _bars(self) -> Floats:
        boundaries, scale = self.region.boundaries, self.kind.support
        low, high = self._quantiles(self.distribution.weights, (0.005, 0.995))
        low, high = min([low, *boundaries]), max([high, *boundaries])
        margin = 0.1 * (high - low)
        low, high = low - margin, high + margin
        low, high = max(low, scale[0]), min(high, scale[1])
        # A boundary near an end would be lost in the first bar.
        if boundaries and boundaries[-1] - low < 0.04 * (high - low):
            high = low + 10 * (boundaries[-1] - low)
        elif boundaries and high - boundaries[0] < 0.04 * (high - low):
            low = high - 10 * (high - boundaries[0])
        stops = np.array([low, *boundaries, high])
        counts = np.maximum(np.rint(_BARS * np.diff(stops) / (high - low)), 1)
        edges: Floats = np.interp(np.arange(counts.sum() + 1), np.cumsum([0, *counts]), stops)
        return edges

    def _below(self, weights: Floats, means: Floats) -> Floats:
        assert self.distribution.edges is not None
        shares: Floats = np.interp(means, self.distribution.edges, np.cumsum([0, *weights]))
        return shares

    def _quantiles(self, weights: Floats, shares: tuple[float, ...]) -> Floats:
        assert self.distribution.edges is not None
        return np.interp(shares, np.cumsum([0, *weights]) / weights.sum(), self.distribution.edges)


def _alike(*values: float) -> list[str]:
    """All with as many decimals as show three digits of their range."""
    decimals = 2 - math.floor(math.log10(max(max(values) - min(values), 1e-12)))
    return [f"{value:.{max(decimals, 0)}f}" for value in values]
