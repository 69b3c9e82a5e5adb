"""Where the families put the lattice's nodes."""

import math

import numpy as np
from numpy.typing import NDArray

from pipeline.numerics.checks import Floats

# A sum is in doubt within this many standard deviations of a boundary. Whatever the distribution
# of means, fewer than one item in a million is both outside that band and on its wrong side.
REACH = 5.2
# Nodes this far off a boundary, in strides, cancel the leading error from the loss's kink there.
_OFFSET = 0.21


def real_nodes(low: float, high: float, anchor: float, stride: float) -> tuple[Floats, float]:
    """`Family.nodes` for sums that may be any number."""
    steps = np.arange(math.floor((low - anchor) / stride), math.ceil((high - anchor) / stride))
    return anchor + (steps + _OFFSET) * stride, stride


def whole_nodes(low: float, high: float, anchor: float, stride: float) -> tuple[Floats, float]:
    """`Family.nodes` for whole sums."""
    stride = max(math.floor(stride), 1)
    first = low + (round(anchor + _OFFSET * stride) - low) % stride
    return np.arange(first, high + 0.5, stride, dtype=np.float64), stride


def shared_out(spectrum: NDArray[np.complex128], stride: float) -> Floats:
    """From the real FFT of a whole sum's chances, the weight that a node at each sum would get.

    With a stride of 1 that is the sum's chance. Otherwise the sums between nodes are shared out by
    cubic interpolation, which stays right when some sums cannot occur.
    """
    size = 2 * (spectrum.size - 1)
    if stride > 1:
        x = np.abs(np.fft.fftfreq(size, stride / size))
        kernel = (x - 1) * (x - 2) * np.where(x < 1, (x + 1) / 2, (3 - x) / 6) * (x < 2)
        spectrum = spectrum * np.fft.rfft(kernel)
    chances = np.fft.irfft(spectrum, size)
    chances[np.abs(chances) < 1e-15] = 0
    return chances
