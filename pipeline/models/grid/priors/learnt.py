"""Learning the distribution of the items' means from their readings.

What an item was given depends only on earlier readings, so the likelihood needs no correction.
"""

from dataclasses import dataclass

import numpy as np

from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.likelihoods.interface import Evidence
from pipeline.models.grid.priors.cells import Cells
from pipeline.models.grid.priors.splines import Deconvolution
from pipeline.models.grid.region import Region
from pipeline.numerics.checks import Flags, Floats

_TIES_AT_FIRST = 0.05
# Ties are believed past one of these: (log Bayes factor, share of the items, count of them). Smooth
# bells seldom pass them. The more ties there would be, the more it costs to miss them.
_BARS_FOR_TIES = ((1.5, 0.05, 10), (0.2, 0.5, 40))


@dataclass(frozen=True)
class LearntPrior:
    known = None

    def distribution(self, evidence: Evidence, region: Region) -> Distribution:
        measured = evidence[evidence.units > 0]
        cells = Cells(measured, region.boundaries)
        yes, weights, tied = region.answers(cells.means), cells.flat, 0.0
        if measured.units.size:
            weights, tied = _with_any_ties(cells.deconvolution(measured), yes)
        weights = cells.with_unseen(measured, weights)
        weights /= weights.sum()
        null, alternative = weights * ~yes, weights * yes
        return Distribution(cells.means, null, alternative, region.boundaries, cells.edges, tied)


def _with_any_ties(deconvolution: Deconvolution, yes: Flags) -> tuple[Floats, float]:
    """The weights, and the share of the items that lie exactly on a boundary.

    Asked "better than chance?", most items may be just at chance. A smooth density puts half of
    those past the boundary, however many readings they have. They get a spike, in the tiny cell on
    the side of no, if that explains the readings better.
    """
    crossings = np.flatnonzero(yes[1:] != yes[:-1])
    smooth, cells = deconvolution.averaged(), crossings + yes[crossings]
    if deconvolution.wants_more(smooth.weights, cells):
        spiked = deconvolution.with_spikes(cells, _TIES_AT_FIRST).averaged()
        tied = float(spiked.weights[cells].sum())
        found = spiked.log_evidence - smooth.log_evidence, tied, tied * deconvolution.counts.sum()
        if np.greater(found, _BARS_FOR_TIES).all(axis=1).any():
            return spiked.weights, tied
    return smooth.weights, 0.0


def learn_labelled(evidence: Evidence, labels: Flags, share: float | None = None) -> Distribution:
    """A distribution for each label. `share` replaces the pilot's own share of alternatives.

    Items after the labelled ones only widen the range of the cells.
    """
    cells, pilot = Cells(evidence[evidence.units > 0], ()), evidence[: labels.size]
    null, alternative = (
        cells.expected_items(pilot[(pilot.units > 0) & (labels == h)]) for h in (0, 1)
    )
    share = float(labels.mean()) if share is None else share
    null *= (1 - share) / null.sum()
    alternative *= share / alternative.sum()
    return Distribution(cells.means, null, alternative, (), cells.edges)
