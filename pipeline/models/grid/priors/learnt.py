"""Learning the distribution of the items' means from their readings.

What an item was given depends only on earlier readings, so the likelihood needs no correction.
"""

import math
from dataclasses import dataclass

import numpy as np

from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.likelihoods.interface import Evidence
from pipeline.models.grid.priors.cells import Cells
from pipeline.models.grid.priors.splines import Deconvolution
from pipeline.models.grid.region import Region
from pipeline.numerics.checks import Flags, Floats

_TIES_AT_FIRST = 0.5  # Over the weight of all others. From less, a narrow peak keeps some ties.
_ODDS_OF_TIES = 3.0  # Before any reading. Thresholds are often put at chance, or at no effect.
# The fit's own prior on the logit of a spike's share is Gaussian, with an sd of 7.6. Here are its
# density, and its chance of a spike that is too small to show.
_LOGIT_DENSITY, _NEGLIGIBLE_SPIKES = 1 / 19, 0.35
# Ties are entertained only as far as readings could refute one. Here are the log likelihood ratios
# against one, for the plainest yes, that are too little and enough. Three of three give 2.1.
_REFUTING = (2.5, 4.5)
_FEWEST_TO_REPORT = 0.05  # As a share of the items.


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
    """The weights, and the share of the items that lie exactly on a boundary, if that is plain.

    Asked "better than chance?", most items may be just at chance. A smooth density puts half of
    those past the boundary, however many readings they have. They get a spike, in the tiny cell on
    the side of no, and the fits with and without it are averaged by their evidence.
    """
    crossings = np.flatnonzero(yes[1:] != yes[:-1])
    smooth, cells = deconvolution.averaged(), crossings + yes[crossings]
    if not deconvolution.wants_more(smooth.weights, cells):
        return smooth.weights, 0.0
    likelihood = deconvolution.likelihood
    against = np.log(likelihood[:, yes].max(axis=1) / likelihood[:, cells].max(axis=1)).max()
    spiked = deconvolution.with_spikes(cells, _TIES_AT_FIRST).averaged()
    tied = float(spiked.weights[cells].sum())
    odds = _ODDS_OF_TIES * float(np.interp(against, _REFUTING, (0, 1)))
    odds *= _bayes_factor(spiked.log_evidence - smooth.log_evidence, tied)
    chance = odds / (1 + odds)
    weights = chance * spiked.weights + (1 - chance) * smooth.weights
    # The more ties there would be, the less sure of them a warning need be.
    return weights, tied if tied > max(2 * (1 - chance), _FEWEST_TO_REPORT) else 0.0


def _bayes_factor(log_factor: float, tied: float) -> float:
    """For a flat prior on the share of ties, from that for the fit's own prior on its logit."""
    substantial = max(math.exp(min(log_factor, 100)) - _NEGLIGIBLE_SPIKES, 0)
    return substantial * tied * (1 - tied) / _LOGIT_DENSITY


def learn_labelled(evidence: Evidence, labels: Flags, share: float | None = None) -> Distribution:
    """A distribution for each label. `share` replaces the pilot's own share of alternatives.

    Items after the labelled ones only widen the range of the cells.
    """
    cells, pilot = Cells(evidence[evidence.units > 0], ()), evidence[: labels.size]
    null, alternative = (
        cells.expected_items(pilot[(pilot.units > 0) & (labels == h)]) for h in (0, 1)
    )
    share = float(labels.mean()) if share is None else share
    return Distribution(cells.means, null, alternative, (), cells.edges).with_share(share)
