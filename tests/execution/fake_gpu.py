"""A pretended CUDA device whose tensors hold real values, so that a whole build can run on it.

Meta tensors cannot do that: the build branches on values. The rules are CUDA's: tensors of two devices do not
mix (except for single numbers, indices and copies), and numpy cannot see the device's memory. It runs the
fused kernels only on request, under Triton's interpreter, which is slow.
"""

import os
from collections import Counter
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from atlas.execution import cluster, gpus
from atlas.execution import device as devices
from atlas.ops import backend, gpu

if not torch.cuda.is_available():  # Triton reads this when it is imported, and a real GPU should compile
    os.environ["TRITON_INTERPRET"] = "1"

CUDA = torch.device("cuda", 0)
PROPERTIES = {"device": CUDA, "is_cuda": True, "is_cpu": False}
PRODUCTS = (
    "matmul",
    "__matmul__",
    "mm",
    "bmm",
    "tensordot",
    "einsum",
    "linear",
    "conv1d",
    "conv2d",
    "conv3d",
)
WAITING = ("_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "bincount")
UNORDERED = ("index_add", "scatter_add", "scatter_reduce", "histc", "bincount", "cumsum", "put")


def pretend(monkeypatch, *sizes, name="H100", major=9):
    """Have torch report a GPU for each of these sizes in bytes, far faster than the CPU."""
    card = {"name": name, "major": major, "minor": 0}
    monkeypatch.setattr(devices, "_compute_modes", lambda: [0] * len(sizes))
    monkeypatch.setattr(gpus, "_registration_seconds", lambda where: 1e-3 if where.type == "cuda" else 1.0)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_90a", "compute_90"])
    monkeypatch.setattr(devices, "_proven", False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: bool(sizes))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(sizes))
    monkeypatch.setattr(
        torch.cuda, "get_device_properties", lambda n: SimpleNamespace(total_memory=sizes[n], **card)
    )


def stand_in_gpus(monkeypatch, sizes):
    """Give real workers these GPUs, by name. They find no CUDA, so they compute on the CPU."""
    monkeypatch.setattr(devices, "visible_gpus", lambda request: {} if request == "cpu" else sizes)
    monkeypatch.setattr(cluster, "device_of_workers", lambda runner, request, *_: request)


class OnGpu(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl


class FakeGpu(TorchFunctionMode):
    """With `triton`, it can run the fused kernels. They are switched off when the block ends."""

    def __init__(self, *, triton=False):
        super().__init__()
        if triton:
            pytest.importorskip("triton")
        if triton and os.environ.get("TRITON_INTERPRET") != "1":
            pytest.skip("needs TRITON_INTERPRET=1")
        self.triton, self.interpreting, self._run, self._patches = triton, False, gpu.run, ExitStack()
        self.kernels = []  # the name of each fused kernel that was launched
        self.operations = 0
        self.downloads = []  # the size of each tensor that was copied to the host
        self.uploads = []  # the name of each call that copied host data to the device
        self.products = []  # the name of each matrix product or convolution

    def __enter__(self):
        self._patches.enter_context(patch.object(gpu, "run", self._interpret))
        self._patches.enter_context(patch.object(backend, "FUSED", False))
        return super().__enter__()

    def __exit__(self, *error):
        self._patches.close()
        return super().__exit__(*error)

    def _interpret(self, name, count, *arguments):
        if not self.triton:
            raise RuntimeError("no kernel image is available for execution on the device")
        import triton.language as tl

        if any(isinstance(value, Tensor) and not isinstance(value, OnGpu) for value in arguments):
            raise ValueError(f"{name}: a pointer argument cannot be accessed from Triton (cpu tensor?)")
        self.kernels.append(name)
        block = tl.constexpr(min(max(2 ** (count.bit_length() - 1), 2), 2**16))  # few programs are quicker
        with patch("atlas.ops.gpu.indexing.BLOCK", block), patch.object(self, "interpreting", True):
            self._run(name, count, *arguments)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if self.interpreting:
            return function(*args, **kwargs)
        name = getattr(function, "__name__", "")
        if name == "__get__" and isinstance(args[0], OnGpu) and function.__self__.__name__ in PROPERTIES:
            return PROPERTIES[function.__self__.__name__]
        if name in ("numpy", "__array__") and isinstance(args[0], OnGpu):
            raise TypeError("can't convert a cuda tensor to numpy")
        if name == "tolist" and isinstance(args[0], OnGpu):
            self.downloads.append(args[0].numel())
        if name in ("cpu", "cuda"):
            return self._move(args[0], name)
        if name == "to":
            device, dtype, *_ = _destination(args[1:], kwargs)
            result = args[0].to(dtype=dtype, copy=kwargs.get("copy", False))
            place = device.type if device else "cuda" if isinstance(args[0], OnGpu) else "cpu"
            return self._move(_marked(result) if isinstance(args[0], OnGpu) else result, place)
        if kwargs.get("device") is not None:
            place = torch.device(kwargs["device"]).type
            made = function(*args, **kwargs | {"device": "cpu"})
            from_host = name in ("tensor", "as_tensor", "asarray", "new_tensor")
            return _marked(made) if place == "cuda" and not from_host else self._move(made, place)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        if not any(isinstance(tensor, OnGpu) for tensor in tensors):
            return function(*args, **kwargs)
        _refuse_mixing(name, args, tensors)
        self.operations += 1
        self.uploads += [name] * _takes_host_data(name, args)
        self.products += [name] * (name in PRODUCTS)
        result = function(*args, **kwargs)
        return result if name == "copy_" else tree_map(_marked, result)

    def _move(self, tensor, place):
        if (place == "cuda") == isinstance(tensor, OnGpu):
            return tensor
        if place == "cuda":
            self.uploads.append("to")
            return _marked(tensor.clone() if tensor.grad_fn or not tensor.requires_grad else tensor)
        self.downloads.append(tensor.numel())
        return tensor.clone()


@contextmanager
def fused_gpu():
    """A pretended GPU with the fused kernels switched on, untried."""
    with FakeGpu(triton=True) as fake:
        backend.FUSED = True
        yield fake


class Costs(TorchDispatchMode):
    """What a block asks of a pretended GPU. It sees torch's operators, those of autograd's passes too.

    A launch is a fused kernel, a copy, or any operator that does more than allocate or make a view. A
    read-back is a copy to the host, or an operator whose result or whose result's size the host waits for.
    """

    def __init__(self, fake):
        super().__init__()
        self.fake, self.launches, self.read_backs = fake, Counter(), 0
        self.unordered = []  # the operators that CUDA would have sum floats in no fixed order

    def __enter__(self):
        self._before = len(self.fake.kernels), len(self.fake.downloads)
        return super().__enter__()

    def __exit__(self, *error):
        self.launches.update(self.fake.kernels[self._before[0] :])
        self.read_backs += len(self.fake.downloads) - self._before[1]
        return super().__exit__(*error)

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name, result = operator.overloadpacket.__name__.rstrip("_"), operator(*args, **kwargs or {})
        if self.fake.interpreting or operator.is_view or "empty" in name:
            return result
        self.launches[name] += 1
        masked = name == "index" and any(index is not None and index.dtype is torch.bool for index in args[1])
        self.read_backs += masked or name in WAITING
        if (name in UNORDERED and args[0].is_floating_point()) or (
            name == "grid_sampler_3d_backward" and args[-1][0]
        ):
            self.unordered.append(name)
        return result


def _marked(value):
    if type(value) is Tensor:
        value.__class__ = OnGpu
    return value


def _destination(args, kwargs):
    if args and isinstance(args[0], OnGpu):
        return CUDA, args[0].dtype
    return torch._C._nn._parse_to(*args, **{key: value for key, value in kwargs.items() if key != "copy"})


def _takes_host_data(name, args):
    def on_host(value):
        return isinstance(value, list | np.ndarray) or (type(value) is Tensor and value.dim() > 0)

    if name in ("__getitem__", "__setitem__"):
        return any(map(on_host, (*(args[1] if type(args[1]) is tuple else args[1:2]), *args[2:])))
    return name == "new_tensor" or (name == "copy_" and on_host(args[1]))


def _refuse_mixing(name, args, tensors):
    if name == "copy_" or name.startswith("new_"):
        return
    if name in ("__getitem__", "__setitem__") and isinstance(args[0], OnGpu):
        sliced = not any(isinstance(index, Tensor) for index in tree_leaves(args[1]))
        tensors = [] if sliced else [value for value in args[2:] if isinstance(value, Tensor)]
    if any(not isinstance(tensor, OnGpu) and tensor.dim() for tensor in tensors):
        raise RuntimeError(f"{name}: expected all tensors to be on the same device, but found cuda:0 and cpu")
