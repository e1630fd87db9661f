"""The names of a release's files, relative to its root."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from atlas.analysis.model import Label, Model
from atlas.errors import InputError
from atlas.release.model_file import MODEL_FILE

CHECKSUMS = "SHA256SUMS"
RECIPE = "model/recipe.toml"
MASK = "desc-brain_mask"
EDITED = (
    "A release's labels cannot be edited in place. To carry the edit to every age, run "
    "`atlas label ATLAS FILE --out DIR` with the edited map as FILE, and `--name SET` if its name has "
    "`seg-SET`. Give edited names with --names."
)

_LONGEST_WORD = 60


@dataclass(frozen=True)
class Layout:
    model: Model

    @property
    def folder(self) -> str:
        return f"tpl-{self.model.identifier}"

    def shared(self, ending: str) -> str:
        """The name of a file that applies to all ages."""
        return f"{self.folder}/{self.folder}_{ending}"

    def image(self, knot: int, kind: str, extension: str = ".nii.gz") -> str:
        cohort = self.model.knots[knot].cohort
        if cohort is None:
            return self.shared(kind + extension)
        return f"{self.folder}/cohort-{cohort}/{self.folder}_cohort-{cohort}_{kind}{extension}"

    def growth(self, source: int, target: int) -> str:
        """The field, in the target's folder, that resamples the source knot's images into its anatomy."""
        start, end = (f"cohort{self.model.knots[knot].cohort}" for knot in (source, target))
        return self.image(target, f"from-{start}_to-{end}_mode-image_xfm")


def velocity(interval: int) -> str:
    return f"model/step-{interval + 1}_velocity.nii.gz"


def effect(knot: int, term: int) -> str:
    return f"model/knot-{knot + 1}_term-{term + 1}_velocity.nii.gz"


def label_map(label_set: str) -> str:
    return f"{_segmentation(label_set)}dseg"


def probability(label_set: str, label: Label) -> str:
    return f"{_segmentation(label_set)}label-{label.key}_probseg"


def label_files(label_set: str, labels: Iterable[Label]) -> list[str]:
    """The files of a label set, in the results of `sample` or `register`."""
    maps = [label_set, *(probability(label_set, label) for label in labels)]
    return [f"{label_set}.tsv", *(f"{name}.nii.gz" for name in maps)]


def is_editable(name: str) -> bool:
    """Whether a file is a label map or a table of names, which people open in an editor."""
    return name.endswith(("_dseg.nii.gz", "_dseg.tsv"))


def _segmentation(label_set: str) -> str:
    return "" if label_set == "dseg" else f"seg-{label_set.removeprefix('dseg_')}_"


def letters_and_digits(text: str) -> str:
    return re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", text))[:_LONGEST_WORD]


def named_labels(indices: Sequence[int], names: Mapping[int, str]) -> tuple[Label, ...]:
    """Give each label a key for file names, unique even without case: `white matter` becomes WhiteMatter."""
    keys = {
        index: letters_and_digits(re.sub(r"(?<![^\W_])\w", lambda m: m[0].upper(), names.get(index, "")))
        or str(index)
        for index in indices
    }
    counts = Counter(key.lower() for key in keys.values())
    while max(counts.values(), default=1) > 1:
        keys = {index: key if counts[key.lower()] == 1 else f"{key}x{index}" for index, key in keys.items()}
        counts = Counter(key.lower() for key in keys.values())
    return tuple(Label(index=i, name=names.get(i, f"label {i}"), key=keys[i]) for i in indices)


def cohort_numbers(ages: Sequence[float]) -> list[int]:
    """Return TemplateFlow's integer for each age: the ages if all are whole, otherwise 1, 2, 3 and so on."""
    whole = all(float(age).is_integer() for age in ages)
    return [int(age) if whole else number for number, age in enumerate(ages, 1)]


def find_release(path: Path | str) -> Path:
    """The root of the release that `path` names: itself, or the one inside a build's folder."""
    path = Path(path).absolute()
    for root in (path, path / "release"):
        if (root / MODEL_FILE).is_file() or (root / CHECKSUMS).is_file():
            return root
    if not path.exists():
        raise InputError(f"{path} does not exist. Correct the path.")
    if path.suffix == ".zip":
        raise InputError(f"{path} is an archive. Unpack it, and name the folder that it holds.")
    raise InputError(
        f"{path} is not a release: it has no {MODEL_FILE}. Name the `release` folder of a finished build. "
        "If it is a published atlas, make a release of it with `atlas import`."
    )
