"""Parses file names, in BIDS and in the older naming schemes of dHCP."""

import re
from dataclasses import dataclass
from pathlib import Path

from atlas.io.cohort.columns import CONTRASTS

Visit = tuple[str, str]  # the labels of a subject and of a session, which may be ""

_VARIANTS = ("acq", "ce", "rec", "run", "echo")  # entities that tell the scans of one visit apart
# What `rec-` is in a volume made from stacks of slices: in dHCP, fetpype, FeTA and MIALSRTK.
_RECONSTRUCTIONS = ("svr", "nesvor", "svrtk", "niftymic", "mial", "irtk", "nmic", "sr")
_SURFACES = r"\.gii|\.[dp]{1,2}(label|scalar|tseries|conn)\w*\.nii"  # GIFTI, and CIFTI
_NATIVE_SPACES = ("", "orig", "native", "anat", *CONTRASTS)
_NOT_OF_A_PROTOCOL = ("sub", "ses", "space", "res", *_VARIANTS)
_DIALECTS = {  # the dHCP structural pipeline's names, and what its later releases call the same files
    r"_(T[12]w)_(restore|biasfield)(?:_([a-z]+))?$": r"_desc-\2\3_\1",
    r"_brainmask_([a-z]+)$": r"_desc-\1_brainmask",
    r"_drawem_tissue_labels$": "_desc-drawem9_dseg",
    r"_drawem_all_labels$": "_desc-drawem87_dseg",
    r"_ribbon$": "_desc-ribbon_dseg",
}


@dataclass(frozen=True)
class BidsFile:
    path: Path
    suffix: str
    entities: dict[str, str]

    @property
    def visit(self) -> Visit:
        return self.entities.get("sub", ""), self.entities.get("ses", "")

    @property
    def desc(self) -> str:
        return self.entities.get("desc", "")

    @property
    def is_native(self) -> bool:
        """Whether it lies in the scan's own space, not in a template's."""
        return self.entities.get("space", "") in _NATIVE_SPACES

    @property
    def is_reconstruction(self) -> bool:
        return self.entities.get("rec", "").lower() in _RECONSTRUCTIONS

    @property
    def is_surface(self) -> bool:
        return bool(re.search(_SURFACES, self.path.name.lower()))

    @property
    def variant(self) -> dict[str, str]:
        return {key: self.entities[key] for key in _VARIANTS if key in self.entities}

    @property
    def protocol(self) -> tuple[tuple[str, str], ...]:
        """The entities that say what a label map's labels are, such as `seg`, `atlas` and `desc`."""
        return tuple(item for item in self.entities.items() if item[0] not in _NOT_OF_A_PROTOCOL)

    @property
    def role(self) -> str:
        """`image`, `mask` (of the brain), `dseg`, or else nothing."""
        if self.suffix in CONTRASTS:
            return "image"
        region = (self.desc or self.entities.get("label", "brain")).lower()
        if self.suffix == "brainmask" or (self.suffix == "mask" and region == "brain"):
            return "mask"
        return "dseg" if self.suffix == "dseg" else ""


def parse_name(path: Path) -> BidsFile:
    """The suffix and entities of any file. A name that is not BIDS has no `sub`."""
    stem = path.name.partition(".")[0]
    for dialect, standard in _DIALECTS.items():
        stem = re.sub(dialect, standard, stem)
    *parts, suffix = stem.split("_")
    entities = dict(part.split("-", 1) for part in parts if "-" in part)
    for contrast in (part for part in parts if part in CONTRASTS):  # as in sub-1_T2w_desc-brain_mask
        entities.setdefault("space", contrast)
    return BidsFile(path, suffix, entities)


def kind_of(path: Path) -> str:
    """Return the name without subject, session, run and ending. Files of one kind share it."""
    return re.sub(r"(?:^|(?<=_))(sub|ses|run)-[^_]*_", "", path.name.partition(".")[0])


def inherited(path: Path, root: Path, ending: str) -> list[BidsFile]:
    """The sidecars with this ending that apply to a file by the inheritance principle, the nearest last."""
    file = parse_name(path)
    folders = [folder for folder in reversed(path.parents) if folder.is_relative_to(root)]
    found = []
    for folder in folders:
        paths = sorted(p for p in folder.glob(f"*{file.suffix}{ending}") if not p.name.startswith("."))
        beside = [other for other in map(parse_name, paths) if other.suffix == file.suffix]
        fitting = [other for other in beside if other.entities.items() <= file.entities.items()]
        found += sorted(fitting, key=lambda other: len(other.entities))
    return found
