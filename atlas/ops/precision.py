"""Keep torch from rounding float32 to TF32, which recent NVIDIA cards may use for products."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from operator import attrgetter

import torch

# torch 2.9 added these switches. It refuses to read the older ones while the two kinds disagree.
_NEWER = ("cuda.matmul", "mkldnn.matmul", "cudnn.conv", "cudnn.rnn")


@contextmanager
def full_float32() -> Iterator[None]:
    """Disable TF32 in matrix products and convolutions within the block, then restore the settings.

    With TF32's three digits, a position is off by a tenth of a voxel, and E[x²] − E[x]² can be negative.
    """
    cudnn, switches = torch.backends.cudnn, []
    with ExitStack() as restore:
        for name in _NEWER:
            with suppress(AttributeError):
                switch = attrgetter(name)(torch.backends)
                restore.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
                switches.append(switch)
        with suppress(RuntimeError):
            restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        with suppress(RuntimeError):
            restore.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
        torch.set_float32_matmul_precision("highest")
        cudnn.allow_tf32 = False
        for switch in switches:
            switch.fp32_precision = "ieee"
        yield
