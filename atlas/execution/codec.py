"""The one codec of stored results: typed values to trees of JSON values and arrays, and back.

A dataclass becomes a dict of its fields. No class is named in a tree: the reader says which type it expects,
so a class may move or be renamed without changing what is stored.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
import torch

from atlas.execution import device
from atlas.geometry.field import Field
from atlas.geometry.image import Image

_LARGE = 100_000  # values. Fewer take no room or time worth saving

hints: Callable[[Any], dict[str, Any]] = cache(get_type_hints)


def encode(value: Any) -> Any:
    """Convert a value to a tree. Label maps and masks shrink to the smallest type that holds them.

    A large image or field is rounded to half precision, by at most 0.05%. Bare tensors and arrays, such as
    partial sums and final templates, stay exact.
    """
    if dataclasses.is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        is_volume = isinstance(value, Image | Field)
        return {name: encode(_halved(part) if is_volume else part) for name, part in parts.items()}
    if isinstance(value, dict):
        return {str(key): encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    return _narrowed(value.detach().cpu().numpy()) if isinstance(value, torch.Tensor) else value


def decode(kind: Any, tree: Any, read: Callable[[Any], Any]) -> Any:
    """Convert a tree to a value of type `kind`, with tensors on the current device. `read` loads a leaf."""
    if tree is None:
        return None
    kind, container, members = _anatomy(kind)
    if container is dataclasses.dataclass:
        return kind(**{name: decode(members[name], item, read) for name, item in tree.items()})
    if container in (dict, Mapping):
        keys, items = members
        return {keys(key): decode(items, item, read) for key, item in tree.items()}
    if container in (list, tuple, Sequence):
        parts = [decode(part_of(kind, n), item, read) for n, item in enumerate(tree)]
        return tuple(parts) if container is tuple else parts
    return _tensor(read(tree)) if kind is torch.Tensor else read(tree)


@cache
def _anatomy(kind: Any) -> tuple[Any, Any, Any]:
    """A type without None, the sort of container that it is, and the types of its members."""
    kind = _without_none(kind)
    if dataclasses.is_dataclass(kind):
        return kind, dataclasses.dataclass, hints(kind)
    return kind, get_origin(kind), get_args(kind)


def subtree(tree: Any, route: Sequence[str | int]) -> Any:
    """The part of a tree that a route of fields, keys and indices leads to."""
    for key in route:
        tree = tree[key if isinstance(tree, list) else str(key)]
    return tree


@lru_cache(4096)
def part_of(kind: Any, key: str | int) -> Any:
    """The type of one field or item of a value of type `kind`."""
    kind = _without_none(kind)
    if dataclasses.is_dataclass(kind):
        return hints(kind)[str(key)]
    members = [member for member in get_args(kind) if member is not ...]
    return members[int(key)] if get_origin(kind) is tuple and len(members) > 1 else members[-1]


@cache
def _without_none(kind: Any) -> Any:
    return next(m for m in get_args(kind) if m is not NoneType) if isinstance(kind, UnionType) else kind


def _halved(part: Any) -> Any:
    """A large tensor of floats in half precision, if its greatest value is in that type's range."""
    if not isinstance(part, torch.Tensor) or not part.is_floating_point() or part.numel() < _LARGE:
        return part
    limits, peak = torch.finfo(torch.float16), float(torch.stack(part.detach().aminmax()).abs().max())
    return part.half() if limits.tiny <= peak <= limits.max else part


def _narrowed(array: np.ndarray) -> np.ndarray:
    if array.dtype == np.int32 and array.size:
        return array.astype(np.result_type(*map(np.min_scalar_type, (array.min(), array.max()))))
    if array.dtype in (np.float16, np.float32):
        kind = f"u{array.itemsize}"  # numpy compares halves slowly
        bits, one = array.view(kind), array.dtype.type(1).view(kind)
        if all(((some == 0) | (some == one)).all() for some in (bits.ravel()[::97], bits)):
            return np.asarray(bits != 0)
    return array


def _tensor(array: np.ndarray) -> torch.Tensor:
    if np.issubdtype(array.dtype, np.integer):
        return torch.from_numpy(array.astype(np.int32, copy=False)).to(device.current())
    # torch converts halves and bytes many times faster than numpy, or than it converts booleans.
    return (
        torch.from_numpy(array.view(np.uint8) if array.dtype == bool else array).float().to(device.current())
    )
