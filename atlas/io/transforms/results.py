"""Find the fields that lead to a named space, in a folder that one of our commands wrote."""

import json
from dataclasses import dataclass
from pathlib import Path

from atlas.errors import InputError
from atlas.io.files import file_stem
from atlas.io.text.ages import parse_age
from atlas.io.text.strings import read_text, suggestion
from atlas.io.text.table import read_table

FIELDS = [f"{way}-atlas{kind}.nii.gz" for way in ("to", "from") for kind in ("", "_fsl")]  # of one scan

_AGE_TOLERANCE = 0.006  # so that 32.57 names 32+4


@dataclass(frozen=True)
class Route:
    """The fields between two spaces. A field that is None must be found by inverting the other."""

    origin: str  # for messages: "the scan's space"
    pull: Path | None  # lies in the destination and points to the origin: it resamples images
    push: Path | None  # lies in the origin and points to the destination: it sends points


def find_route(folder: Path, to: str | float, scan: str | None) -> Route:
    """Find the route to `to`: `atlas` or `scan` (register, export), `fixed` or `moving` (pair), and so on."""
    if not folder.is_dir():
        raise InputError(
            f"{folder} is not a folder. Name the --out folder of the command that made the fields."
        )
    name, choices = str(to).strip().lower(), list[str]()
    if any((folder / file).is_file() for file in ("to-atlas.nii.gz", "results.tsv", "scans.tsv")):
        choices += ["atlas", "scan"]
        if name in ("atlas", "scan"):
            prefix = _scan_prefix(folder, scan)
            inward, outward = _existing(f"{prefix}to-atlas.nii.gz", f"{prefix}from-atlas.nii.gz")
            return (
                Route("the scan's space", inward, outward)
                if name == "atlas"
                else Route("the atlas's space", outward, inward)
            )
    if scan is not None and not choices:
        raise InputError(f"{folder} holds no results by scan. Leave out --scan.")
    if (folder / "forward.nii.gz").is_file():
        choices += ["fixed", "moving"]
        forward, inverse, _ = _existing(
            *(folder / f for f in ("forward.nii.gz", "inverse.nii.gz", "result.json"))
        )
        if name == "fixed":
            return Route("the moving image's space", forward, inverse)
        if name == "moving":
            return Route("the fixed image's space", inverse, forward)
    if (folder / "from-source.nii.gz").is_file():
        choices += ["atlas", "source"]
        inward, outward = _existing(folder / "from-source.nii.gz", folder / "to-source.nii.gz")
        if name == "atlas":
            return Route("the source atlas's space", inward, outward)
        if name == "source":
            return Route("the atlas's space", outward, inward)
    if ages := _sampled_ages(folder):
        start, end, unit = ages
        choices += [f"{end:g}", f"{start:g}"]
        (growth,) = _existing(folder / "growth.nii.gz")
        if _is_age(name, end, unit):
            return Route(f"the atlas at {start:g} {unit}", growth, None)
        if _is_age(name, start, unit):
            return Route(f"the atlas at {end:g} {unit}", None, growth)
    if not choices and (inner := sorted(folder.glob("transforms/**/from-source.nii.gz"))):
        raise InputError(f"Name the folder of the fields, such as {inner[0].parent}.")
    if not choices:
        raise InputError(
            f"{folder} holds no result of register, export, pair or sample --to-age. Name the --out of one."
        )
    raise InputError(f"{folder} does not lead to `{to}`. Give --to one of: {', '.join(choices)}.")


def _existing(*files: Path | str) -> list[Path]:
    paths = list(map(Path, files))
    if missing := [path for path in paths if not path.is_file()]:
        raise InputError(f"{missing[0]} is missing. Run the command that made this folder again.")
    return paths


def _scan_prefix(folder: Path, scan: str | None) -> str:
    """Return the path prefix of a scan's fields, in a folder that `register` or `export` wrote."""
    if (folder / "to-atlas.nii.gz").is_file() and scan is None:
        if tables := [name for name in ("scans.tsv", "results.tsv") if (folder / name).is_file()]:
            raise InputError(
                f"{folder} holds the result of one scan, and also those of {tables[0]}. Name one of these "
                "with --scan, or register the single scan into a folder of its own."
            )
        _existing(folder / "result.json")
        return f"{folder}/"
    for name, column, joint in (("scans.tsv", "prefix", "_"), ("results.tsv", "folder", "/")):
        if not (folder / name).is_file():
            continue
        rows = read_table(folder / name, lambda c: c == "id").rows
        ids = [row.cells.get("id", "") for row in rows]
        if scan is None and len(ids) != 1:
            raise InputError(f"{folder} holds {len(ids)} scans. Name one with --scan. {suggestion('', ids)}")
        if scan is not None and scan not in ids:
            raise InputError(f"{folder} has no scan '{scan}'. {suggestion(scan, ids)}")
        id = scan or ids[0]
        return f"{folder}/{rows[ids.index(id)].cells.get(column) or file_stem(id)}{joint}"
    raise InputError(f"{folder} is the result of one scan. Leave out --scan.")


def _sampled_ages(folder: Path) -> tuple[float, float, str] | None:
    """The two ages of `sample --to-age`, and their unit."""
    path = folder / "sample.json"
    if not path.is_file():
        return None
    try:
        record = json.loads(read_text(path))
        if record["to_age"] is None:
            return None
        return float(record["age"]), float(record["to_age"]), str(record["age_unit"])
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path} is damaged. Run `atlas sample` again.") from error


def _is_age(text: str, age: float, unit: str) -> bool:
    try:
        return abs(parse_age(text, unit) - age) < _AGE_TOLERANCE
    except InputError:
        return False
