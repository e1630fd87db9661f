"""A published atlas as it was downloaded: a cohort whose scans are templates, with what its makers state."""

import json
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from atlas.errors import InputError
from atlas.io.cohort.model import Cohort
from atlas.io.text.strings import read_text, simplified

_PROBABILITY_COLUMN = re.compile(r"(?i)label(.+)probseg|prob(?:seg|ability)?(.+)")
_TERMS = re.compile(r"(?i)(licen[cs]e|copying|citation)([-_.].*)?")


@dataclass(frozen=True)
class Probability:
    """The map of one label, which is named or numbered. It is a `frame` of the file if that has several."""

    path: Path
    label: str | int
    frame: int | None = None


Probabilities = dict[str, dict[str, list[Probability]]]  # by the template's ID, and by label set


@dataclass(frozen=True)
class Published:
    cohort: Cohort
    probabilities: Probabilities = field(default_factory=dict)

    @classmethod
    def of_table(cls, cohort: Cohort) -> "Published":
        """Take the columns such as `label-GM_probseg` for probabilities, and not for channels."""
        found = {name: m[1] or m[2] for name in cohort.channels if (m := _PROBABILITY_COLUMN.fullmatch(name))}
        maps = {
            scan.id: {"dseg": [Probability(path, found[n]) for n, path in scan.images.items() if n in found]}
            for scan in cohort.scans
        }
        scans = [
            replace(s, images={n: p for n, p in s.images.items() if n not in found}) for s in cohort.scans
        ]
        channels = tuple(name for name in cohort.channels if name not in found)
        return cls(replace(cohort, scans=tuple(scans), channels=channels), maps)

    def numbered(self, values: Mapping[str, Collection[int]]) -> "Published":
        """Give every probability a label's number. `values` are those in the label maps, by set.

        Maps that are not those of their label set, by its names and values, become a set of their own.
        """
        names, maps = dict(self.cohort.label_names), Probabilities()
        for label_set in dict.fromkeys(name for sets in self.probabilities.values() for name in sets):
            own = {id: sets[label_set] for id, sets in self.probabilities.items() if sets.get(label_set)}
            labels = list(dict.fromkeys(each.label for listed in own.values() for each in listed))
            numbers = {label: _number(label, names.get(label_set, {})) for label in labels}
            known = {0, *values[label_set], *names.get(label_set, ())} if label_set in values else None
            if any(number is None or (known and number not in known) for number in numbers.values()):
                is_taken = label_set in self.cohort.label_sets
                label_set = f"dseg_{label_set[5:]}Probabilities" if is_taken else label_set
                numbers = {label: n for n, label in enumerate(labels, 1)}
                names[label_set] = {n: str(label) for n, label in enumerate(labels, 1)}
            for id, listed in own.items():
                maps.setdefault(id, {})[label_set] = [replace(p, label=numbers[p.label] or 0) for p in listed]
        sets = tuple(
            dict.fromkeys([*self.cohort.label_sets, *(name for own in maps.values() for name in own)])
        )
        return Published(replace(self.cohort, label_sets=sets, label_names=names), maps)


def _number(label: str | int, names: Mapping[int, str]) -> int | None:
    if str(label).isdecimal():
        return int(label)
    return next((index for index, name in names.items() if simplified(name) == simplified(str(label))), None)


def read_description(folder: Path) -> dict[str, Any]:
    """What TemplateFlow's or BIDS's description in a folder says, if it has one."""
    for path in (folder / "template_description.json", folder / "dataset_description.json"):
        if path.is_file():
            try:
                return dict(json.loads(read_text(path)))
            except (ValueError, TypeError) as error:
                raise InputError(f"{path} is not a JSON description ({error}). Download it again.") from None
    return {}


def stated_settings(description: Mapping[str, Any]) -> dict[str, Any]:
    """The recipe keys that a description gives."""

    def texts(*keys: str) -> list[str]:
        values = [description.get(key) or [] for key in keys]
        return [str(text) for value in values for text in (value if isinstance(value, list) else [value])]

    single = {
        "name": texts("Name"),
        "release.license": texts("License"),
        "release.description": texts("Description"),
    }
    lists = {
        "release.authors": texts("Authors"),
        "release.references": texts("ReferencesAndLinks", "HowToAcknowledge"),
    }
    return {key: " ".join(own) for key, own in single.items() if own} | {k: v for k, v in lists.items() if v}


def terms_in(folder: Path) -> list[Path]:
    """The files of a download that state its licence or its citation."""
    return sorted(path for path in folder.iterdir() if _TERMS.fullmatch(path.name) and path.is_file())
