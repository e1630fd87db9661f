"""Sort the label maps of a BIDS folder into sets that each follow one protocol."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from atlas.io.cohort.bids.names import BidsFile, inherited
from atlas.io.cohort.bids.search import data_set_of
from atlas.io.text.strings import simplified


@dataclass(frozen=True)
class LabelSet:
    """Maps belong together if one pipeline wrote them under one `seg-`, `atlas-` and `desc-`."""

    home: Path
    protocol: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, file: BidsFile) -> "LabelSet":
        return cls(data_set_of(file), file.protocol)

    @property
    def title(self) -> str:
        return "".join(value for _, value in self.protocol)


def name_label_sets(maps: Iterable[BidsFile], source: Path) -> dict[str, LabelSet]:
    """The sets by column. `dseg` is the plain map or the tissues, and the others are `dseg_NAME`."""

    def rank(found: LabelSet) -> tuple[bool, bool, bool, str, Path]:
        is_tissues = found.title == "drawem9" or "tissue" in found.title.lower()
        return bool(found.title), not is_tissues, found.home != source, found.title, found.home

    sets = sorted(dict.fromkeys(map(LabelSet.of, maps)), key=rank)
    titles = Counter(simplified(found.title) for found in sets)
    columns = dict(zip(["dseg"], sets, strict=False))
    for found in sets[1:]:
        pipeline = found.home.name if titles[simplified(found.title)] > 1 else ""
        name = "dseg_" + (re.sub("[^A-Za-z0-9]", "", pipeline + found.title) or "plain")
        while simplified(name) in map(simplified, columns):
            name += "2"
        columns[name] = found
    return columns


def names_table(example: BidsFile, sets: Iterable[LabelSet], folder: Path) -> Path | None:
    """Find the nearest `dseg.tsv` that applies to this map's label set, and cannot belong to another set."""
    own = LabelSet.of(example)
    others = [other for other in sets if other != own]
    for table in reversed(inherited(example.path, folder, ".tsv")):
        is_at_home = table.path.is_relative_to(own.home)
        place = own.home if is_at_home else table.path.parent
        candidates = [
            other.protocol
            for other in others
            if other.home.is_relative_to(place) and set(table.protocol) <= set(other.protocol)
        ]
        if not candidates or (
            table.protocol == own.protocol and (is_at_home or own.protocol not in candidates)
        ):
            return table.path
    return None
