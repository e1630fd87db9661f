"""Inspects the recipe's keys and types, for reading recipes and for describing them."""

from collections.abc import Iterator
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from atlas.io.text.strings import find_name
from atlas.recipe.model import Recipe, Section


def alternatives(annotation: Any) -> list[Any]:
    """The types that a key accepts, without their constraints and without None."""
    origin = get_origin(annotation)
    if origin is Annotated:
        return alternatives(get_args(annotation)[0])
    if origin in (Union, UnionType):
        return [option for member in get_args(annotation) for option in alternatives(member)]
    return [] if annotation is NoneType else [annotation]


def section_of(annotation: Any) -> type[Section] | None:
    plain = (option for option in alternatives(annotation) if get_origin(option) is None)
    return next(
        (option for option in plain if isinstance(option, type) and issubclass(option, Section)), None
    )


def member_of(annotation: Any, container: type) -> Any:
    """The type of the values in the list or dict that a key accepts; None if it accepts none."""
    return next((get_args(o)[-1] for o in alternatives(annotation) if get_origin(o) is container), None)


def annotation_of(key: str) -> Any:
    """The type of a dotted key; None if there is no such key."""
    annotation: Any = Recipe
    for part in key.split("."):
        if section := section_of(annotation):
            name = find_name(part, section.model_fields)
            annotation = name and section.model_fields[name].annotation
        else:
            annotation = member_of(annotation, dict)
    return annotation


def all_keys(section: type[Section] = Recipe, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Every dotted key that takes a value. `NAME` stands for a name that the user chooses."""
    for name, field in section.model_fields.items():
        if inner := section_of(field.annotation):
            yield from all_keys(inner, f"{prefix}{name}.")
        elif inner := section_of(member_of(field.annotation, dict)):
            yield from all_keys(inner, f"{prefix}{name}.NAME.")
        else:
            yield prefix + name, field
