"""The hottest kernels on one core: the bytes that each reads and writes per second, beside a plain copy's.

Each input and output counts once. A time is the least CPU time of 30 calls, and the kernels take turns.
"""

import time
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from atlas.execution.allocator import keep_freed_memory
from atlas.ops import filters, matching, sampling
from atlas.ops.labels import Ballot, Votes
from benchmarks import scoring

SHAPE = (120, 150, 120)  # a fetal brain at 0.8 mm
LATTICE = tuple(n // 2 + 1 for n in SHAPE)
Case = tuple[str, Callable[[], object], list[Tensor]]  # a name, the call, and what it reads and writes


def smooth(shape: tuple[int, ...], width: float) -> Tensor:
    values = filters.gaussian(torch.randn(shape), width)
    return values / values.std()


def cases() -> Iterator[Case]:
    a, b, field = smooth(SHAPE, 2), smooth(SHAPE, 2), smooth((*LATTICE, 3), 4)
    region, out = matching.Region.of(torch.ones(SHAPE)), (torch.zeros(SHAPE), torch.zeros(SHAPE))
    points = sampling.positions(SHAPE, np.eye(4), 2 * field, np.diag([0.5, 0.5, 0.5, 1]))
    labels = (smooth(SHAPE, 8) * 3).clamp(0, 8).int()  # a third of the volume, in eight shells
    votes = Votes(range(1, 9), SHAPE, a.device)
    yield "Copy", lambda: np.copyto(out[0].numpy(), a.numpy()), [a, out[0]]
    yield "Compose two fields", lambda: sampling.compose(field, field), [field] * 3
    yield "Warp an image", lambda: matching.warp(a, field, region, out[0]), [a, field, out[0]]
    yield "Smooth an image", lambda: filters.gaussian(a, 1), [a, a]
    yield "Smooth a field", lambda: filters.gaussian(field, 0.5), [field, field]
    yield (
        "Gradient of the local correlation",
        lambda: matching.correlation_gradients(a, b, 1e-3, region, out),
        [a, b, region.weight, *out],
    )
    yield "Vote for labels", lambda: votes.add(Ballot(labels, range(1, 9)), points, b), [labels, points, b, b]


def seconds(call: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    keep_freed_memory()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    table = list(cases())
    least = np.min([[seconds(call) for _, call, _ in table] for _ in range(10)], 0)
    found = [(name, s, sum(t.nbytes for t in data)) for (name, _, data), s in zip(table, least, strict=True)]
    copy = found[0][2] / found[0][1]
    scoring.print_table(
        ["Kernel", "ms", "GB/s", "Of a copy's"],
        ([name, f"{1e3 * s:.2f}", f"{n / s / 1e9:.1f}", f"{n / s / copy:.0%}"] for name, s, n in found),
    )


if __name__ == "__main__":
    main()
