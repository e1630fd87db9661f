"""`atlas apply`: carry an image, a label map, points or a surface through a stored result."""

import os
from pathlib import Path

import numpy as np

from atlas.commands.ownership import single_file
from atlas.errors import InputError
from atlas.execution.progress import Progress
from atlas.geometry import dense
from atlas.geometry.grid import Grid
from atlas.geometry.transform import Transform
from atlas.geometry.volumes import INTERPOLATIONS, resample_volumes
from atlas.io.cohort.inspection import looks_like_labels
from atlas.io.images.headers import Header, Source, load_image, open_image
from atlas.io.images.shear import orthogonal
from atlas.io.images.surfaces import read_surface, write_surface
from atlas.io.images.tensors import looks_like_tensors, tensor_error
from atlas.io.images.volumes import voxels, write_image
from atlas.io.text.strings import suggestion
from atlas.io.transforms import points as tables
from atlas.io.transforms.itk import read_field
from atlas.io.transforms.results import Route, find_route
from atlas.release.outputs import output_folder

_OUTPUT_ENDINGS = {
    "an image": (".nii.gz", ".nii"),
    "points": (".csv", ".tsv", ".txt", ".fcsv"),
    "a surface": (".gii",),
}


def apply(
    result: Path | str,
    source: Source,
    out: Path | str,
    *,
    to: str | float,
    scan: str | None = None,
    interpolation: str = "auto",
    grid: Source | None = None,
    lps: bool = False,
    progress: Progress | None = None,
) -> Path:
    """Move an image, a label map, points or a surface to another space, with a transform computed earlier.

    - `result`: The output folder of `register`, `export`, `pair`, or `sample` with `to_age`; or a folder
      in `transforms/` of `label`.
    - `source`: What to move: an image or label map (a path or a nibabel image), a table of points with
      columns x, y and z in mm, or a GIFTI surface.
    - `out`: The file to write. Its ending must suit `source`, such as `.nii.gz`, `.csv` or `.gii`.
    - `to`: The destination. It is "atlas" or "scan" after `register` or `export`, "fixed" or "moving" after
      `pair`, either of the two ages after `sample`, and "atlas" or "source" after `label`.
    - `scan`: The ID of the scan whose transform to use, if `result` holds several scans.
    - `interpolation`: "nearest", "linear" or "cubic". "auto" uses nearest neighbour for label maps and masks,
      and linear interpolation for other images.
    - `grid`: An image in the destination space, whose voxel grid the result gets. By default it gets the
      destination's own grid.
    - `lps`: Whether the points are in LPS coordinates, as in ITK and ANTs. By default they are in RAS.
    - `progress`: An object that is told of progress and warnings. By default warnings go to Python's.

    Returns the path of the written file.
    """
    route, target, progress = find_route(Path(result), to, scan), Path(out).absolute(), progress or Progress()
    kind = _kind(source)
    if problems := _option_problems(kind, target, [source, grid, route.pull, route.push], interpolation, lps):
        raise InputError(*problems)
    if kind != "an image" and (grid is not None or interpolation != "auto"):
        raise InputError(f"--grid and --interpolation are for images, and {source} holds {kind}.")
    output_folder(target.parent)
    if kind == "an image":
        with single_file(target) as temporary:
            _carry_image(open_image(source, several=True), route, temporary, interpolation, grid, progress)
    elif kind == "points":
        points = tables.read_points(Path(str(source)), lps)
        if target.suffix == ".fcsv" and not points.is_fiducial_list:
            raise InputError(f"{source} is not a fiducial list of 3D Slicer. Let --out end in .csv or .tsv.")
        for finding in points.findings:
            progress.note(f"{finding.severity}: {finding.message}")
        with single_file(target) as temporary:
            tables.write_points(
                temporary, points, _carry_points(str(source), points.positions, route, progress)
            )
    else:
        surface = read_surface(Path(str(source)))
        for doubt in surface.doubts:
            progress.note(f"warning: {source}: {doubt}")
        with single_file(target) as temporary:
            write_surface(temporary, surface, _carry_points(str(source), surface.positions, route, progress))
    return target


def _kind(source: Source) -> str:
    name = os.fspath(source).lower() if isinstance(source, str | os.PathLike) else ""
    if name.endswith(".json"):
        raise InputError(f"{source} is not read. In 3D Slicer, export the control points as a .csv table.")
    return "points" if name.endswith(tables.ENDINGS) else "a surface" if name.endswith(".gii") else "an image"


def _option_problems(
    kind: str, out: Path, inputs: list[Source | None], interpolation: str, lps: bool
) -> list[str]:
    problems = []
    if not out.name.endswith(_OUTPUT_ENDINGS[kind]) or out.is_dir():
        problems.append(f"For {kind}, --out names a file that ends in {' or '.join(_OUTPUT_ENDINGS[kind])}.")
    if any(isinstance(file, str | os.PathLike) and Path(file).resolve() == out.resolve() for file in inputs):
        problems.append(f"{out} is also an input, and would be replaced. Choose another --out.")
    problems += _unknown(interpolation)
    if lps and kind != "points":
        problems.append("--lps is for tables of points. Images and surfaces are placed by their own headers.")
    return problems


def _map(own: Path | None, opposite: Path | None) -> tuple[Transform, Grid]:
    """Return a field's map and its grid. If that field was not written, invert the opposite one."""
    vectors, grid = read_field(own or str(opposite))
    transform = dense.as_transform(vectors, grid)
    return transform if own else dense.inverted(transform), grid


def _carry_image(
    header: Header, route: Route, out: Path, interpolation: str, like: Source | None, progress: Progress
) -> None:
    transform, own = _map(route.pull, route.push)
    grid = orthogonal(own if like is None else open_image(like, several=True).grid)
    if route.pull and route.push and header.grid.matches(own):
        origin = load_image(route.push)[1]
        if not header.grid.matches(Grid(origin.shape[:3], origin.affine)):
            progress.note(f"warning: {header.name} lies on the destination's grid already. Check --to.")
    carried = carried_image(header, transform, grid, interpolation, route.origin, progress)
    write_image(out, carried, grid, timing=header.image.header if carried.ndim > 3 else None)


def carried_image(
    header: Header, transform: Transform, grid: Grid, interpolation: str, origin: str, progress: Progress
) -> np.ndarray:
    """An image's volume or volumes on `grid`. `origin` names the space in which it must lie."""
    if problems := _unknown(interpolation):
        raise InputError(*problems)
    for doubt in header.doubts:
        progress.note(f"warning: {header.name}: {doubt}")
    values = voxels(header.name, header.image).reshape(*header.grid.shape, -1)
    if looks_like_tensors(values):
        raise tensor_error(header.name)
    if interpolation == "auto":
        is_labels = looks_like_labels(header.name, values[..., 0])
        interpolation, found = ("nearest", "a label map") if is_labels else ("linear", "an intensity image")
        progress.note(f"note: {header.name} was taken for {found}: --interpolation {interpolation}.")
    carried = resample_volumes(values, header.grid, grid, transform, interpolation)
    if values.any() and not carried.any():
        raise InputError(f"Nothing of {header.name} reaches the destination. It must lie in {origin}.")
    return carried[..., 0] if values.shape[3] == 1 else carried


def _unknown(interpolation: str) -> list[str]:
    choices = ("auto", *INTERPOLATIONS)
    advice = suggestion(str(interpolation), choices)
    return [] if interpolation in choices else [f"There is no interpolation `{interpolation}`. {advice}"]


def _carry_points(name: str, positions: np.ndarray, route: Route, progress: Progress) -> np.ndarray:
    transform, grid = _map(route.push, route.pull)
    beyond = np.count_nonzero(~dense.covers(grid, positions))
    if beyond == len(positions):
        raise InputError(
            f"No point of {name} lies in the field of view of {route.origin}. Check --to, and that the "
            "points are world coordinates in mm: RAS, or LPS in a table with --lps."
        )
    if beyond:
        progress.note(
            f"warning: {beyond} of the {len(positions)} points of {name} lie beyond the field of view of "
            f"{route.origin}. The map was extrapolated there."
        )
    return dense.move_points(transform, positions)
