"""A weighted mean's running sums, in one pass."""

from numpy import ndarray

from atlas.ops.cpu.compiling import kernel


@kernel
def add_moments(values: ndarray, weight: ndarray, total: ndarray, first: ndarray, second: ndarray) -> None:
    """Add w, w·x and w·x² to flat sums. An empty `second` is left alone."""
    for n in range(len(second)):
        second[n] += weight[n] * values[n] * values[n]
    for n in range(len(values)):
        total[n] += weight[n]
        first[n] += weight[n] * values[n]
