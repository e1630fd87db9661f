"""Migrations of results in older work folders to the layout that the codec reads now."""

from typing import Any

Tree = dict[str, Any]


def field_1(old: Tree) -> Tree:
    return {"vectors": old["velocity"], "grid": old["velocity.grid"]}


def scan_1(old: Tree) -> Tree:
    def image(name: str) -> Tree:
        return {"data": old[name], "grid": old[f"{name}.grid"]}

    return {
        "channels": {
            name: facts | {"image": image(f"channel.{name}")} for name, facts in old["channels"].items()
        },
        "mask": image("mask"),
        "labels": {name: image(f"labels.{name}") for name in old["label_sets"]},
    }


def scan_2(old: Tree) -> Tree:
    """Drop the scan's notes. Only the report needed them, and it has been written."""
    return {name: value for name, value in old.items() if name not in ("notes", "mask_note")}


def template_1(old: Tree) -> Tree:
    return {name: old[name] for name in ("grid", "mask", "log_jacobian_mean", "log_jacobian_deviation")} | {
        "channels": {name: old[f"channel.{name}"] for name in old["channels"]},
        "deviations": {name: old[f"deviation.{name}"] for name in old["channels"]},
        "labels": {
            name: {
                value: {"start": start, "values": old[f"labels.{name}.{value}"]} for value, *start in boxes
            }
            for name, boxes in old["labels"].items()
        },
    }
