"""Convert the configuration of MIRTK's `construct-atlas` into recipe keys and a cohort table."""

import csv
import json
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from atlas.errors import InputError
from atlas.io.cohort.columns import CONTRASTS, is_channel, is_label_set
from atlas.io.files import locate
from atlas.io.text.ages import parse_age
from atlas.io.text.strings import find_name, listing, read_text, simplified

Config = dict[str, Any]  # each setting is removed as it is converted, so what remains was not

_SIMILARITIES = {"nmi": "nmi", "ncc": "lncc", "lncc": "lncc", "ssd": "ssd"}
_NORMALISATIONS = {"zscore": "zscore", "mean": "scale", "median": "scale", "none": "none"}
_PENALTY_UNITS = {"bending": 1e-3, "jacobian": 1e-5}  # the dHCP atlas's weights stand for our defaults


@dataclass(frozen=True)
class Conversion:
    recipe: dict[str, Any]  # by dotted key
    scans: list[dict[str, Any]]  # id, age and a path per column
    remarks: list[str]  # each setting that was not carried over, or not exactly


def convert_mirtk(path: Path) -> Conversion:
    """Read the JSON file and the two lists that it names. What it leaves out takes MIRTK's defaults."""
    try:
        return _convert(json.loads(read_text(path)), path)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}.") from error
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not laid out as a MIRTK construct-atlas file: {error!r}.") from error


def _convert(config: Config, path: Path) -> Conversion:
    paths, images = config.get("paths", {}), config.get("images", {})
    top = locate(paths.pop("topdir", "."), path.parent).resolve()
    columns = _columns(images, path)
    ages = _ages(
        locate(paths.pop("agecsv", "config/ages.csv"), top),
        locate(paths.pop("imgcsv", "config/subjects.csv"), top),
    )
    names = {
        name: (images[name].pop("prefix", ""), images[name].pop("suffix", ".nii.gz")) for name in columns
    }
    scans = [
        {"id": id, "age": age} | {columns[name]: locate(id.join(ends), top) for name, ends in names.items()}
        for id, age in ages.items()
    ]
    remarks: list[str] = []
    recipe = {
        "rounds": config.pop("iterations", 10),
        "ages": config.get("regression", {}).pop("means", None),
        "kernel.sigma": config.get("regression", {}).pop("sigma", 1.0),
        "kernel.regression": "nadaraya-watson",
        **_template(images, columns, top, remarks),
        **_registration(config.get("registration", {}), columns, remarks),
    }
    remarks += [f"Not carried over: {setting}" for setting in _leftovers(config, "")]
    return Conversion({key: value for key, value in recipe.items() if value is not None}, scans, remarks)


def _columns(images: Config, path: Path) -> dict[str, str]:
    """Map MIRTK's channels to cohort columns: the default image first, the first label map as `dseg`."""
    default = images.pop("default", "t2w")
    columns: dict[str, str] = {}
    for name in sorted((n for n in images if isinstance(images[n], dict)), key=lambda n: n != default):
        letters = re.sub("[^A-Za-z0-9]", "", name)
        if simplified(name) in ("mask", "brainmask"):
            columns[name] = "mask"
        elif images[name].get("labels"):
            columns[name] = f"dseg_{letters}" if "dseg" in columns.values() else "dseg"
        else:
            columns[name] = find_name(name, CONTRASTS) or letters
    if not columns:
        raise InputError(f"{path} names no channel under `images`. Is it a MIRTK construct-atlas file?")
    return columns


def _ages(age_file: Path, id_file: Path) -> dict[str, float]:
    """The age of each ID that the ID file lists. The age file may list more."""
    known = {cells[0]: (number, cells[1]) for number, cells in _entries(age_file) if len(cells) > 1}
    ages, problems = {}, []
    for number, (id, *_) in _entries(id_file):
        try:
            if id in ages:
                problems.append(f"{id_file}, line {number}: '{id}' is repeated. Remove one line.")
            ages[id] = parse_age(known[id][1])
        except KeyError:
            problems.append(f"{id_file}, line {number}: '{id}' has no age in {age_file}. Add ID,age there.")
        except InputError as error:
            problems.append(f"{age_file}, line {known[id][0]}: {error}")
    if problems or not ages:
        raise InputError(*problems or [f"{id_file} lists no ID. Give one per line."])
    return ages


def _entries(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield each line's number and cells. As in MIRTK, a separating comma is never a decimal comma."""
    text = unicodedata.normalize("NFC", read_text(path))  # so that the IDs of both lists compare equal
    lines = [line.partition("#")[0].strip(" \t,;") for line in text.split("\n")]
    for number, line in enumerate(lines, 1):
        if line:
            first_mark = re.search("[\t;,]", line)
            separator = " " if not first_mark or re.fullmatch(r"\S+ +\d+,\d+", line) else first_mark[0]
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            yield number, [cell.strip() for cell in cells]


def _template(images: Config, columns: dict[str, str], top: Path, remarks: list[str]) -> Config:
    recipe: Config = {}
    intensities = [name for name, column in columns.items() if is_channel(column)]
    for name in intensities:
        channel = images[name]
        if found := _NORMALISATIONS.get(simplified(str(channel.setdefault("normalization", "zscore")))):
            recipe.setdefault("template.normalisation", {})[columns[name]] = found
            del channel["normalization"]
    for name, column in columns.items():
        if (labels := images[name].pop("labels", None)) and is_label_set(column):
            remarks.append(
                f"images.{name}.labels = {labels}: every label in the maps is used, as `{column}`."
            )
            if float(images[name].get("bkgrnd", 0)) > 0:
                recipe[f"labels.{column}.background"] = [int(images[name].pop("bkgrnd"))]
            elif label := _drawem_background(name, labels):
                recipe[f"labels.{column}.background"] = [label]
                remarks.append(
                    f"images.{name} was taken for Draw-EM's labels, in which {label} is background."
                )
    sharpen = [_is_on(images[name].pop("sharpen", True)) for name in intensities]
    if len(set(sharpen)) > 1:
        remarks.append("images.*.sharpen differs by channel; here the first holds for all.")
    if isinstance(images.get("ref"), str) and locate(images["ref"], top).is_file():
        recipe["reference"] = locate(images.pop("ref"), top)
        remarks.append("images.ref gives the atlas its pose only, not its grid. Remove it if it is a mask.")
    return recipe | {"template.sharpen": next(iter(sharpen), None)}


def _drawem_background(name: str, labels: Any) -> int | None:
    """The label outside the brain, if the list is that of Draw-EM's 87 structures or 9 tissues."""
    numbers = [int(number) for number in re.findall(r"\d+", str(labels))]
    span = min(numbers, default=0), max(numbers, default=0)
    return 84 if span == (1, 87) else 4 if span == (1, 9) and "tissue" in name.lower() else None


def _is_on(value: Any) -> bool:
    return str(value).lower() not in ("false", "no", "off", "none", "0")


def _registration(registration: Config, columns: dict[str, str], remarks: list[str]) -> Config:
    rounds = registration.get("config", [])
    rounds = [rounds] if isinstance(rounds, dict) else rounds
    recipe: Config = {f"registration.{key}": _schedule(rounds, key) for key in ("resolution", "spacing")}
    recipe["resolution"] = min(recipe["registration.resolution"] or [0]) or None
    for key, unit in _PENALTY_UNITS.items():
        if weights := _schedule(rounds, key):
            recipe[f"registration.{key}"] = [round(weight / unit, 6) for weight in weights]
            remarks.append(
                f"registration.config {key}: kept as a ratio, with {unit:g} as our default weight."
            )
        else:
            remarks.append(f"registration.config sets no {key} penalty. MIRTK then uses none; ours stays on.")
    if registration.get("growth", {}).pop("enabled", True) is False:
        recipe["growth.method"] = "residual"
    for entry in rounds:
        for key, ours in (("model", "svffd"), ("energy", "sym")):
            if str(entry.get(key, "")).lower().startswith(ours):
                del entry[key]
    return recipe | _energy(rounds[0] if rounds else {}, columns)


def _schedule(rounds: list[Config], key: str) -> list[float] | None:
    """Return the finest level's value in each round. MIRTK lists a value only where it changes."""
    values = [entry.pop(key, None) for entry in rounds]
    finest = [min(value) if isinstance(value, list) else value for value in values]
    given = [value for value in finest if value is not None]
    if not given:
        return None
    schedule = [0.0 if key == "jacobian" else float(given[0])]
    for value in finest:
        schedule.append(schedule[-1] if value is None else float(value))
    return schedule[1:]


def _energy(entry: Config, columns: dict[str, str]) -> Config:
    """Convert the first round's channels and measure. Settings without a counterpart stay in `entry`."""
    channels = entry.pop("channels", [])
    channels = [channels] if isinstance(channels, str) else channels
    if others := [name for name in channels if name not in columns]:
        entry["channels"] = others
    measures = entry["measures"] = entry.get("measures") or "NMI"
    listed = list(measures.values()) if isinstance(measures, dict) else measures
    listed = [listed] if isinstance(listed, str) else listed
    similarity = _SIMILARITIES.get(str(listed[0]).lower()) if listed else None
    if similarity and len(set(listed)) == 1:
        del entry["measures"]
    weights = {columns[name]: 1.0 for name in channels if name in columns}
    return {"registration.channels": weights or None, "registration.similarity": similarity}


def _leftovers(value: Any, key: str) -> Iterator[str]:
    if key in ("evaluation", "environment", "condor"):
        yield f"{key} ({listing(value)})"
    elif isinstance(value, dict):
        for name, inner in value.items():
            yield from _leftovers(inner, f"{key}.{name}" if key else name)
    elif key == "registration.config":
        for index, entry in enumerate(value):
            yield from _leftovers(entry, f"{key}[{index}]")
    else:
        yield f"{key} = {json.dumps(value)}"
