"""Finds the files of a BIDS folder that a scan could use, and gives a reason for leaving out each other."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from atlas.errors import InputError
from atlas.io.cohort.bids.names import BidsFile, Visit, parse_name
from atlas.io.images.headers import IMAGE_ENDINGS
from atlas.io.text.strings import listing

VERSIONS = ("restore", "preproc", "")  # of one image, the best first: dHCP's `restore` is bias-corrected

_PARTS_OF_A_STUDY = "rawdata|sourcedata|derivatives|pipeline"
_IMAGE_LIKE = (*IMAGE_ENDINGS, ".gii")


@dataclass
class Search:
    """The result of `search`. Every image-like file is in `visits` or in `left_out`."""

    source: Path  # the data set whose images are the scans
    visits: dict[Visit, list[BidsFile]] = field(default_factory=dict)  # only those with an image
    left_out: dict[Path, str] = field(default_factory=dict)  # with the reason


def data_set_of(file: BidsFile) -> Path:
    """The folder that holds the file's `sub-*` folder."""
    return next(folder.parent for folder in file.path.parents if folder.name.startswith("sub-"))


def search(folder: Path) -> Search:
    """Find the images of one data set in `folder`, and the masks and label maps there or in derivatives."""
    files = [parse_name(path) for path in _image_like(folder, set())]
    left_out = {file.path: reason for file in files if (reason := _never_used(file, folder))}
    files = [file for file in files if file.path not in left_out]
    source = _source(folder, [file for file in files if file.role == "image"])
    for file in files:
        home = data_set_of(file)
        derived = any("derivatives" in part for part in home.relative_to(folder).parts)
        if home != source and (file.role == "image" or not derived):
            left_out[file.path] = f"the scans are taken from {source}"
    images = [file for file in files if file.role == "image" and file.path not in left_out]
    left_out |= {file.path: "sources of a reconstruction (rec-SVR), not scans" for file in _stacks(images)}
    found = Search(source, {file.visit: [] for file in images if file.path not in left_out}, left_out)
    for file in (file for file in files if file.path not in left_out):
        if file.visit in found.visits:
            found.visits[file.visit].append(file)
        else:
            left_out[file.path] = "their session has no image"
    return found


def _image_like(folder: Path, seen: set[str]) -> Iterator[Path]:
    """Yield image files outside hidden folders, including broken links. Folder links are followed once."""
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError as error:
        if folder.name.startswith(("sub-", "ses-", "anat")) or not seen:
            raise InputError(f"{folder} cannot be read: {error.strerror}.") from error
        return
    seen = seen | {os.path.realpath(folder)}
    for entry in (entry for entry in entries if not entry.name.startswith(".")):
        if entry.is_dir():
            if os.path.realpath(entry) not in seen:
                yield from _image_like(Path(entry), seen)
        elif entry.name.lower().removesuffix(".gz").endswith(_IMAGE_LIKE):
            yield Path(entry)


def _never_used(file: BidsFile, folder: Path) -> str | None:
    """Return the reason, if any, why a file's name or folder rules it out."""
    place = file.path.parent.relative_to(folder).as_posix()
    if not re.fullmatch(r"((?!sub-)[^/]+/){0,2}sub-[^/]+/(ses-[^/]+/)?anat", place):
        return "not in sub-*/[ses-*/]anat"
    if ".gii" in file.path.suffixes:
        return "surfaces"
    if "sub" not in file.entities:
        return "not named as BIDS asks"
    if not file.role:
        return "not an anatomical contrast, a brain mask or a label map (dseg)"
    if not file.is_native:
        return f"in the space {file.entities['space']}, not the scan's own"
    if file.desc.startswith("biasfield"):
        return "bias fields"
    if file.entities.get("part", "mag") != "mag" or file.entities.get("rec", "").endswith("phase"):
        return "phase images, or other parts than the magnitude"
    return None


def _source(folder: Path, images: list[BidsFile]) -> Path:
    """Choose the data set of the scans: `folder` if it has images, else the most processed one in it."""
    ranks: dict[Path, tuple[int, bool, bool]] = {}
    for file in images:
        home = data_set_of(file)
        rank = (*VERSIONS, file.desc).index(file.desc), "sourcedata" in home.name, "rawdata" in home.name
        ranks[home] = min(rank, ranks.get(home, rank))
    if folder in ranks:
        return folder
    if (folder / "cohort.tsv").is_file():
        raise InputError(f"{folder} is not a BIDS folder. Did you mean {folder / 'cohort.tsv'}?")
    if not ranks:
        raise InputError(
            f"{folder} is not a BIDS folder: it has no sub-*/anat or sub-*/ses-*/anat with a T1w, T2w or "
            "similar image. Give a cohort table; convert DICOM with dcm2niix first."
        )
    parts = {home.relative_to(folder).parts[0] for home in ranks}
    is_one_study = len(parts) == 1 or all(re.search(_PARTS_OF_A_STUDY, part) for part in parts)
    best = [home for home, rank in ranks.items() if rank == min(ranks.values()) or not is_one_study]
    if len(best) > 1:
        raise InputError(f"{folder} holds several data sets. Name one of them: {listing(map(str, best))}.")
    return best[0]


def _stacks(images: list[BidsFile]) -> Iterator[BidsFile]:
    """The runs beside a slice-to-volume reconstruction, and those of a session whose reconstruction failed.

    dHCP marks the second kind by keeping motion-corrected copies (`rec-mc…`) beside them.
    """
    methods = [file.entities.get("rec", "").lower() for file in images]
    if "svr" in methods:
        pairs = list(zip(images, methods, strict=True))
        stacked = {(file.visit, file.suffix) for file, method in pairs if method in ("svr", "mc", "mcsr")}
        yield from (
            file for file, method in pairs if method != "svr" and (file.visit, file.suffix) in stacked
        )
