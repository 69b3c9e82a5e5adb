"""The threshold model's part in allowing for lost readings."""

import numpy as np

from pipeline.models.grid.belief import GridBelief
from pipeline.models.grid.likelihoods.integrals import chunks, likelihood
from pipeline.models.grid.model import Threshold
from pipeline.models.lost_readings import MOST_DEVIATIONS, Biases, Extremes
from pipeline.models.state import State
from pipeline.numerics.checks import Floats


def extremes(model: Threshold, state: State) -> Extremes:
    """The ends of the scale, where it has them. A series with no readings is a typical one."""
    measured = state.spent > 0
    mean = np.where(measured, state.mean, np.median(state.mean[measured]))
    noise = model.findings(state).evidence[: state.n].noise(mean)
    reach = MOST_DEVIATIONS * np.sqrt(noise)
    low, high = model.kind.support
    return Extremes(
        mean,
        np.where(np.isfinite(low), low, mean - reach),
        np.where(np.isfinite(high), high, mean + reach),
    )


def chances_of_yes(belief: GridBelief, biases: Biases) -> Floats:
    """By [item, case], if the true mean is that of the readings plus the case's bias."""
    known, found = belief.distribution, np.empty(biases.sizes.shape)
    for part in chunks(biases.items.size):
        cells = likelihood(belief.evidence[biases.items[part]], known.means, known.edges)
        cells *= known.weights
        cells /= np.maximum(cells.sum(axis=1, keepdims=True), 1e-300)
        for case, sizes in enumerate(biases.sizes[part].T):
            found[part, case] = (cells * _answers(belief, known.means + sizes[:, None])).sum(axis=1)
    return np.clip(found, 0, 1)


def _answers(belief: GridBelief, means: Floats) -> Floats:
    """With labels and no boundary, each mean has only a chance of a yes."""
    if belief.region.boundaries:
        return belief.region.answers(means).astype(np.float64)
    known = belief.distribution
    shares = known.alternative / np.maximum(known.weights, 1e-300)
    return np.interp(means, known.means, shares)
