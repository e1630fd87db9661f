"""Checks every file of a cohort quickly, for faults that would spoil a build hours later."""

import os
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atlas.errors import Finding, InputError
from atlas.geometry.grid import Grid
from atlas.io.cohort.columns import is_channel, is_label_set
from atlas.io.cohort.label_layout import LabelLayout, check_layouts
from atlas.io.cohort.model import Cohort
from atlas.io.images.headers import Header, open_image
from atlas.io.images.spaces import placement_doubts
from atlas.io.images.volumes import inside, voxels, whole_numbers
from atlas.io.limits import MAX_LABELS
from atlas.io.text.strings import listing

_THREADS = 4  # each holds one volume
_FEW_VALUES = 16
_SAMPLED_ROWS = 48  # per axis

Files = dict[tuple[str, str], Header]  # by scan ID and column


@dataclass(frozen=True)
class Contents:
    """What one file holds. All but `non_finite` and `negative` is estimated from a sample of its rows."""

    box: Grid  # around the voxels that differ from the background
    level: float  # their typical distance from the background
    flatness: float  # the share of them that equal their neighbour: near 1 for labels, near 0 for MRI
    non_finite: int = 0
    negative: bool = False
    layout: LabelLayout | None = None  # of a label map


def open_files(cohort: Cohort) -> tuple[Files, list[Finding]]:
    """Open every file's header. Missing files are skipped, since their rows have reported them."""
    files: Files = {}
    findings = []
    doubts: dict[str, list[str]] = {}
    for scan in cohort.scans:
        for column, path in scan.files.items():
            try:
                if os.path.lexists(path):
                    header = files[scan.id, column] = open_image(path)
                    for doubt in header.doubts:
                        doubts.setdefault(doubt, []).append(header.name)
            except InputError as error:
                findings.append(_about(scan.id, column, str(error)))
        opened = {column: files[scan.id, column] for column in scan.files if (scan.id, column) in files}
        images = {column: opened.pop(column) for column in scan.images if column in opened}
        if len(images) == len(scan.images) > 0:
            findings += [Finding("warning", doubt) for doubt in placement_doubts(images, opened)]
    findings += [Finding("warning", f"{listing(names, 3)}: {doubt}") for doubt, names in doubts.items()]
    return files, findings


def inspect_files(files: Files, driver: str) -> tuple[dict[str, Grid], list[Finding]]:
    """Read and check every file. Return a box around each scan's anatomy, by ID, and the findings."""
    with ThreadPoolExecutor(min(_THREADS, os.cpu_count() or 1)) as pool:
        results = dict(zip(files, pool.map(_try_contents, files, files.values()), strict=True))
    findings = [result for result in results.values() if isinstance(result, Finding)]
    contents = {key: result for key, result in results.items() if isinstance(result, Contents)}
    for column in dict.fromkeys(column for _, column in contents):
        if is_channel(column):
            findings += _channel_findings(
                column, {k[0]: c for k, c in contents.items() if k[1] == column}, files
            )
        elif is_label_set(column):
            layouts = {k[0]: c.layout for k, c in contents.items() if k[1] == column and c.layout}
            findings += check_layouts(column, layouts)
    findings += _misplaced(files, contents, driver)
    boxes = {
        id: contents.get((id, "mask"), c).box for (id, column), c in contents.items() if column == driver
    }
    return boxes, findings + list(_odd_sizes(boxes, files, driver))


def image_contents(header: Header) -> Contents:
    """Summarise an intensity image. Raise InputError if it is unreadable, empty or constant."""
    values = voxels(header.name, header.image).reshape(header.grid.shape)
    low, high, non_finite = values.min(), values.max(), 0
    if not (np.isfinite(low) and np.isfinite(high)):
        finite = np.isfinite(values)
        non_finite = values.size - int(np.count_nonzero(finite))
        known = values[finite] if finite.any() else np.zeros(1)
        low, high, values = known.min(), known.max(), np.where(finite, values, 0)
    if low == high:
        state = "empty" if high == 0 else f"constant: every voxel is {high:g}"
        raise InputError(f"{header.name} is {state}. Replace it, or leave the scan out with `exclude`.")
    sample, grid = _sample(values, header.grid)
    contrast = np.abs(sample.astype(np.float32) - np.median(_rim(sample)))
    level = _level(contrast) or float(high) - float(low)
    foreground = contrast > 0.2 * level
    return Contents(_box(foreground, grid), level, _flatness(sample, foreground), non_finite, bool(low < 0))


def looks_like_labels(name: str, values: np.ndarray) -> bool:
    """Whether a volume has only whole numbers, and is named as a label map, has few of them, or is flat."""
    if values.dtype.kind == "f":
        whole = np.rint(values)
        # In a map of diffusivity, every value rounds to 0.
        if np.any(np.abs(values - whole) > 0.05) or not np.any(np.abs(whole) > 0):
            return False
        values = whole
    if re.search(r"(?<![a-z])(dseg|seg|aseg|labels?|mask|brainmask|roi)(?![a-z])", Path(name).name.lower()):
        return True
    counted = np.isfinite(values) & (values != 0)
    return len(np.unique(values[counted])) <= _FEW_VALUES or _flatness(values, counted) > 0.5


def _about(id: str, column: str, problem: str) -> Finding:
    return Finding("error", f"Scan {id}, {column}: {problem}")


def _try_contents(key: tuple[str, str], header: Header) -> Contents | Finding:
    try:
        return image_contents(header) if is_channel(key[1]) else _region_contents(header, key[1])
    except InputError as error:
        return _about(*key, str(error))


def _region_contents(header: Header, column: str) -> Contents:
    values = voxels(header.name, header.image).reshape(header.grid.shape)
    values = whole_numbers(header.name, values) if is_label_set(column) else inside(values)
    if not values.any() and column != "ignore":  # a lesion detector writes an empty mask for a healthy brain
        raise InputError(f"{header.name} is empty. Replace it, or clear its cell to build without it.")
    sample, grid = _sample(values, header.grid)
    foreground = sample > 0
    count, flatness = len(np.unique(sample[foreground])), _flatness(sample, foreground)
    if count > MAX_LABELS:
        raise InputError(f"{header.name} has more than the limit of {MAX_LABELS:,} labels. Is it an image?")
    if count > 100 and flatness < 0.1:
        raise InputError(f"{header.name} looks like an intensity image, not a label map. Check the column.")
    layout = LabelLayout.of(sample, grid) if is_label_set(column) else None
    return Contents(_box(foreground, grid), 1.0, flatness, layout=layout)


def _sample(values: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """Subsample a volume. Rows along the first long axis stay whole, so that neighbours can be compared."""
    strides = [1 if axis == grid.axes[0] else -(-n // _SAMPLED_ROWS) for axis, n in enumerate(grid.shape)]
    sample = np.array(values[:: strides[0], :: strides[1], :: strides[2]])
    return sample, Grid(sample.shape, grid.affine @ np.diag([*strides, 1]))


def _level(contrast: np.ndarray) -> float:
    """Return the median of the values above the mean, after clipping the few extreme ones."""
    if not contrast.any():
        return 0.0
    clipped = np.minimum(contrast, np.quantile(contrast[contrast > 0][::7], 0.98))
    return float(np.median(clipped[clipped >= min(clipped.mean(), clipped.max())]))


def _rim(sample: np.ndarray) -> np.ndarray:
    return np.concatenate([sample.take([0, -1], axis).ravel() for axis in range(3) if sample.shape[axis] > 1])


def _box(foreground: np.ndarray, grid: Grid) -> Grid:
    if not foreground.any():
        return grid
    areas = [np.count_nonzero(foreground, axis=others) for others in ((1, 2), (0, 2), (0, 1))]
    spans = [np.flatnonzero(area > 0.02 * area.max()) for area in areas]  # specks of noise do not count
    return grid.region([span[0] for span in spans], [span[-1] - span[0] + 1 for span in spans])


def _flatness(sample: np.ndarray, foreground: np.ndarray) -> float:
    rows, counted = sample.squeeze(), foreground.squeeze()[1:]
    return float((rows[1:] == rows[:-1])[counted].mean()) if counted.any() else 0.0


def _channel_findings(column: str, contents: dict[str, Contents], files: Files) -> Iterator[Finding]:
    # A cohort of nothing but flat shapes is someone's experiment; one among MRI scans is a mistake.
    if np.quantile([c.flatness for c in contents.values()], 0.5, method="lower") < 0.25:
        for id in (
            id for id, c in contents.items() if c.flatness > 0.55 and _has_few_integers(files[id, column])
        ):
            problem = "looks like a label map or mask, unlike the other scans. Name the intensity image."
            yield _about(id, column, f"{files[id, column].name} {problem}")
    if counts := [f"{id} ({c.non_finite:,})" for id, c in contents.items() if c.non_finite]:
        yield Finding(
            "warning", f"{column}: NaN or infinite voxels are treated as missing in {listing(counts)}."
        )
    if negative := [id for id, c in contents.items() if c.negative]:
        share = f"{len(negative)} of {len(contents)} scans"
        yield Finding("note", f"{column}: {share} have negative values: {listing(negative)}.")
    typical = np.median([c.level for c in contents.values()])
    if odd := [
        f"{id} ({c.level / typical:.3g}×)" for id, c in contents.items() if _far(c.level, typical, 20)
    ]:
        yield Finding("note", f"{column}: much brighter or darker than the typical scan: {listing(odd)}.")


def _has_few_integers(header: Header) -> bool:
    """Whether an image has few values, all integers. Flatness alone would also match an upsampled MRI."""
    values = np.unique(_sample(voxels(header.name, header.image).reshape(header.grid.shape), header.grid)[0])
    return len(values) < 200 and bool(np.all(np.abs(values - np.rint(values.astype(float))) < 0.05))


def _far(value: float, typical: float, factor: float) -> bool:
    return not typical / factor <= value <= typical * factor


def _misplaced(files: Files, contents: dict[tuple[str, str], Contents], driver: str) -> Iterator[Finding]:
    """Files of one scan are matched through world coordinates, so their anatomy must overlap there."""
    for (id, column), found in contents.items():
        if column == driver or (id, driver) not in contents:
            continue
        image, name = contents[id, driver].box, files[id, column].name
        indices = found.box.moved(image.inverse).corners()
        if name == files[id, driver].name and is_label_set(column) and found.flatness < 0.25:
            yield _about(id, column, f"{name} is also the scan's {driver} image. Name the label map.")
        elif np.any(indices.min(axis=0) > np.array(image.shape)) or np.any(indices.max(axis=0) < -1):
            problem = f"does not overlap the {driver} image in world coordinates"
            yield _about(id, column, f"{name} {problem}. Repair its header, or register it to the image.")


def _odd_sizes(boxes: dict[str, Grid], files: Files, driver: str) -> Iterator[Finding]:
    if not boxes:
        return
    slices = [id for id in boxes if len(files[id, driver].grid.axes) == 2]
    if 0 < len(slices) < len(boxes):
        yield Finding("error", f"The cohort mixes volumes with 2D images ({listing(slices)}). Use one kind.")
    lengths = {id: float(np.max(box.spacing * box.shape)) for id, box in boxes.items()}
    typical = float(np.quantile(list(lengths.values()), 0.5, method="lower"))
    for id in (id for id, length in lengths.items() if _far(length, typical, 8)):
        sizes = f"the anatomy is {lengths[id]:.3g} mm across, against {typical:.3g} mm in a typical scan"
        yield _about(id, driver, f"in {files[id, driver].name} {sizes}. Check its units and its mask.")
