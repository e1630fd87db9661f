"""Limited-memory BFGS for gradients that are costly and only approximate."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

Objective = Callable[[Tensor], tuple[float, Callable[[], Tensor]]]  # the value, and how to get its gradient

MEMORY = 8
BACKTRACKS = 4


def minimise(
    objective: Objective, start: Tensor, iterations: int, length: Callable[[Tensor], float]
) -> tuple[Tensor, float]:
    """Return the best point found, and its value. No step has a `length` above 1.

    A step only has to lower the value, because the gradient is too inexact for Wolfe's conditions.
    """
    point, (value, gradient_of) = start, objective(start)
    history: deque[tuple[Tensor, Tensor]] = deque(maxlen=MEMORY)
    previous = None
    for _ in range(iterations):
        gradient = gradient_of()
        if previous is not None and _dot(point - previous[0], gradient - previous[1]) > 0:
            history.append((point - previous[0], gradient - previous[1]))
        step = -_inverse_hessian_times(gradient, history)
        size = length(step)
        if not size > 0:
            break
        step /= max(size, 1) if history else size
        for _ in range(BACKTRACKS):
            trial, gradient_of = objective(point + step)
            if trial < value:
                break
            step /= 4
        else:
            break
        previous, point, value = (point, gradient), point + step, trial
    return point, value


def _inverse_hessian_times(vector: Tensor, history: deque[tuple[Tensor, Tensor]]) -> Tensor:
    shares = []
    for step, change in reversed(history):
        shares.append(_dot(step, vector) / _dot(step, change))
        vector = vector - shares[-1] * change
    if history:
        step, change = history[-1]
        vector = vector * (_dot(step, change) / _dot(change, change))
    for (step, change), share in zip(history, reversed(shares), strict=True):
        vector = vector + (share - _dot(change, vector) / _dot(step, change)) * step
    return vector


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.flatten(), b.flatten())
