"""The results in a work folder of format 1, rearranged as today's codec would have stored them."""

from typing import Any

Tree = dict[str, Any]


def field(old: Tree) -> Tree:
    return {"vectors": old["velocity"], "grid": old["velocity.grid"]}


def scan(old: Tree) -> Tree:
    def image(name: str) -> Tree:
        return {"data": old[name], "grid": old[f"{name}.grid"]}

    return {
        "channels": {
            name: facts | {"image": image(f"channel.{name}")} for name, facts in old["channels"].items()
        },
        "mask": image("mask"),
        "labels": {name: image(f"labels.{name}") for name in old["label_sets"]},
    }


def template(old: Tree) -> Tree:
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
