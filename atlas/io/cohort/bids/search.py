"""Finds the files of a BIDS folder that a scan could use, and gives a reason for leaving out each other."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from atlas.errors import InputError
from atlas.io.cohort.bids.names import BidsFile, Visit, kind_of, parse_name
from atlas.io.images.headers import names_image
from atlas.io.text.strings import listing

VERSIONS = ("restore", "preproc", "")  # of one image, the best first: dHCP's `restore` is bias-corrected
STACKS = "sources of a reconstruction, not scans"
UNPROCESSED = "their session has no reconstructed or processed image, as the others do"

_PARTS_OF_A_STUDY = "rawdata|sourcedata|derivatives|pipeline"
_MISPLACED = "not in sub-*/[ses-*/]anat"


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
    images = [file for file in files if file.role == "image"]
    if not images:
        raise InputError(_without_images(folder, left_out | {file.path: "no image" for file in files}))
    source = _source(folder, images)
    for file in files:
        home = data_set_of(file)
        if home != source and (file.role == "image" or not _is_derived(home, folder)):
            left_out[file.path] = f"the scans are taken from {source}"
    kept = [file for file in files if file.path not in left_out]
    left_out |= {file.path: STACKS for file in _stacks(kept)}
    found = Search(source, {file.visit: [] for file in images if file.path not in left_out}, left_out)
    for file in (file for file in files if file.path not in left_out):
        if file.visit in found.visits:
            found.visits[file.visit].append(file)
        else:
            left_out[file.path] = "their session has no image"
    left_out |= {file.path: UNPROCESSED for file in images if file.visit not in found.visits}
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
        elif names_image(entry.name) or entry.name.lower().endswith((".gii", ".gii.gz")):
            yield Path(entry)


def _never_used(file: BidsFile, folder: Path) -> str | None:
    """Return the reason, if any, why a file's name or folder rules it out."""
    place = file.path.parent.relative_to(folder).as_posix()
    if not re.fullmatch(r"((?!sub-)[^/]+/){0,2}sub-[^/]+/(ses-[^/]+/)?anat", place):
        return _MISPLACED
    if file.is_surface:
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


def _without_images(folder: Path, reasons: dict[Path, str]) -> str:
    """Say why a folder gives no scan. `reasons` has one for each image-like file."""
    if (folder / "cohort.tsv").is_file():
        return f"{folder} is not a BIDS folder. Did you mean {folder / 'cohort.tsv'}?"
    if kinds := {f"{kind_of(path)} ({why})": None for path, why in reasons.items() if why != _MISPLACED}:
        return (
            f"{folder} has no T1w, T2w or similar image in its scans' own space, only: {listing(kinds, 12)}. "
            "To use other images, list them in a cohort table."
        )
    return (
        f"{folder} is not a BIDS folder: it has no sub-*/anat or sub-*/ses-*/anat with a T1w, T2w or "
        "similar image. Give a cohort table; convert DICOM with dcm2niix first."
    )


def _is_derived(home: Path, folder: Path) -> bool:
    return any("derivatives" in part for part in (folder.name, *home.relative_to(folder).parts))


def _source(folder: Path, images: list[BidsFile]) -> Path:
    """Choose the data set of the scans: `folder` if it has images, else the most processed one in it.

    Where only a derivative has reconstructions, the images of `folder` are their stacks.
    """
    ranks: dict[Path, tuple[bool, int, bool, bool]] = {}
    for file in images:
        home = data_set_of(file)
        is_result = file.is_reconstruction and (home == folder or _is_derived(home, folder))
        version = (*VERSIONS, file.desc).index(file.desc)
        rank = not is_result, version, "sourcedata" in home.name, "rawdata" in home.name
        ranks[home] = min(rank, ranks.get(home, rank))
    top = min(ranks.values())
    if folder in ranks and ranks[folder][0] == top[0]:
        return folder
    parts = {(*home.relative_to(folder).parts, "rawdata")[0] for home in ranks}
    is_one_study = (
        len(parts) == 1
        or _is_derived(folder, folder)
        or all(re.search(_PARTS_OF_A_STUDY, part) for part in parts)
    )
    best = [home for home, rank in ranks.items() if rank == top or not is_one_study]
    if len(best) > 1:
        raise InputError(f"{folder} holds several data sets. Name one of them: {listing(map(str, best))}.")
    return best[0]


def _stacks(files: list[BidsFile]) -> Iterator[BidsFile]:
    """The runs beside a reconstruction and those of a session whose reconstruction failed, with their masks.

    dHCP marks the second kind by keeping motion-corrected copies (`rec-mc…`) beside them.
    """
    images = [file for file in files if file.role == "image"]
    if not any(file.is_reconstruction for file in images):
        return
    stacked = {
        (file.visit, file.suffix)
        for file in images
        if file.is_reconstruction or file.entities.get("rec", "").lower() in ("mc", "mcsr")
    }
    visits, runs = {visit for visit, _ in stacked}, set()
    for file in images:
        if (file.visit, file.suffix) in stacked and not file.is_reconstruction:
            yield file
        else:
            runs.add((file.visit, file.entities.get("run")))
    for file in files:
        is_of_a_run = file.role != "image" and "run" in file.entities and not file.is_reconstruction
        if is_of_a_run and file.visit in visits and (file.visit, file.entities["run"]) not in runs:
            yield file
