"""A pretended CUDA device whose tensors hold real values, so that a whole build can run on it.

Meta tensors cannot do that: the build branches on values. The rules are CUDA's: tensors of two devices do not
mix (except for single numbers, indices and copies), and numpy cannot see the device's memory.
"""

from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from atlas.execution import device as devices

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


def pretend(monkeypatch, *sizes):
    """Have torch report a GPU for each of these sizes in bytes."""
    monkeypatch.setattr(devices, "_has_driver", lambda: True)
    monkeypatch.setattr(devices, "_proven", False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: bool(sizes))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(sizes))
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda n: SimpleNamespace(total_memory=sizes[n]))


class OnGpu(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl


class FakeGpu(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.operations = 0
        self.downloads = []  # the size of each tensor that was copied to the host
        self.uploads = []  # the name of each call that copied host data to the device
        self.products = []  # the name of each matrix product or convolution

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = getattr(function, "__name__", "")
        if name == "__get__" and isinstance(args[0], OnGpu) and function.__self__.__name__ in PROPERTIES:
            return PROPERTIES[function.__self__.__name__]
        if name in ("numpy", "__array__") and isinstance(args[0], OnGpu):
            raise TypeError("can't convert a cuda tensor to numpy")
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
