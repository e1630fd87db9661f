"""How the model's objects are laid out as entries of a stored result."""

from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np
import torch

from atlas.execution import device
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.groupwise.scan import Channel, PreparedScan
from atlas.groupwise.template import Patch, Template

Record = Mapping[str, Any]


def pack_image(name: str, image: Image, dtype: Any = np.float32) -> dict[str, Any]:
    return {name: image.numpy().astype(dtype, copy=False), f"{name}.grid": image.grid.to_json()}


def image(record: Record, name: str) -> Image:
    return Image.of(record[name], Grid.from_json(record[f"{name}.grid"]), device.current())


def pack_field(velocity: Field) -> dict[str, Any]:
    return {"velocity": velocity.vectors, "velocity.grid": velocity.grid.to_json()}


def field(record: Record) -> Field:
    vectors = torch.from_numpy(record["velocity"]).to(device.current())
    return Field(vectors, Grid.from_json(record["velocity.grid"]))


class Fields(Sequence[Field]):
    """The velocities of several records, each read when it is asked for."""

    def __init__(self, records: Sequence[Any]) -> None:
        self._records = records

    def __len__(self) -> int:
        return len(self._records)

    @overload
    def __getitem__(self, index: int) -> Field: ...
    @overload
    def __getitem__(self, index: slice) -> "Fields": ...
    def __getitem__(self, index: int | slice) -> "Field | Fields":
        return Fields(self._records[index]) if isinstance(index, slice) else field(self._records[index])


def pack_scan(scan: PreparedScan) -> dict[str, Any]:
    record = pack_image("mask", scan.mask, bool)
    record |= {"channels": {}, "label_sets": list(scan.labels)}
    for name, part in scan.channels.items():
        record |= pack_image(f"channel.{name}", part.image)
        record["channels"][name] = {
            "view": part.view.to_json(),
            "offset": part.offset,
            "level": part.level,
            "stripped": part.stripped,
        }
    for name, labels in scan.labels.items():
        values = labels.numpy()
        record |= pack_image(
            f"labels.{name}", labels, np.result_type(*map(np.min_scalar_type, (values.min(), values.max())))
        )
    return record


def channel(record: Record, name: str) -> Channel:
    facts = record["channels"][name]
    view = Grid.from_json(facts["view"])
    return Channel(image(record, f"channel.{name}"), view, facts["offset"], facts["level"], facts["stripped"])


def scan(record: Record) -> PreparedScan:
    channels = {name: channel(record, name) for name in record["channels"]}
    labels = {name: image(record, f"labels.{name}") for name in record["label_sets"]}
    return PreparedScan(channels, image(record, "mask"), labels)


def pack_template(result: Template) -> dict[str, Any]:
    record = {
        "grid": result.grid.to_json(),
        "channels": list(result.channels),
        "mask": result.mask,
        "log_jacobian_mean": result.log_jacobian_mean,
        "log_jacobian_deviation": result.log_jacobian_deviation,
        "labels": {
            name: [[v, *p.start] for v, p in patches.items()] for name, patches in result.labels.items()
        },
    }
    for name in result.channels:
        record |= {f"channel.{name}": result.channels[name], f"deviation.{name}": result.deviations[name]}
    for name, patches in result.labels.items():
        record |= {f"labels.{name}.{value}": patch.values for value, patch in patches.items()}
    return record


def template(record: Record) -> Template:
    return Template(
        Grid.from_json(record["grid"]),
        {name: record[f"channel.{name}"] for name in record["channels"]},
        {name: record[f"deviation.{name}"] for name in record["channels"]},
        record["mask"],
        record["log_jacobian_mean"],
        record["log_jacobian_deviation"],
        {
            name: {value: Patch((i, j, k), record[f"labels.{name}.{value}"]) for value, i, j, k in boxes}
            for name, boxes in record["labels"].items()
        },
    )
