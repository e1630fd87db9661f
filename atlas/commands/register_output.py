"""One new scan against a release: its transforms, labels and scores, as files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from atlas.analysis import source
from atlas.analysis.age import Dating, Estimate, carried_affine, estimate_age
from atlas.analysis.blend import Blend
from atlas.analysis.fit import AtlasFit
from atlas.analysis.model import THIN, Model, Norm
from atlas.analysis.norms import norm_at, z_score
from atlas.geometry.grid import Grid
from atlas.groupwise.growth import locate
from atlas.io.files import atomic
from atlas.io.images import write_image
from atlas.io.table import write_table
from atlas.registration.scan import PreparedScan
from atlas.release.documents import millilitres
from atlas.release.outputs import json_bytes
from atlas.release.probabilities import EMPTY
from atlas.release.reader import Release
from atlas.release.writer import shortened, write_label_set, write_transform

FORMAT_VERSION = 1
VOLUME_COLUMNS = ("label_set", "index", "name", "volume_ml", "mean_ml", "sd_ml", "z", "map_ml")
LEAST_SIMILARITY = 0.3
LEAST_OVERLAP = 0.85
ODD_SIZE = 4.0  # the z-score of brain volume that suggests a wrong age or mask

_Z_95 = 1.96


@dataclass(frozen=True)
class Volume:
    """Of one structure in a scan, in mm³."""

    label_set: str
    index: int | None
    name: str
    expected: float  # the sum of its probabilities
    counted: float  # in the label map, where thin structures lose voxels to their neighbours
    norm: Norm | None

    @property
    def z(self) -> float | None:
        z = z_score(self.expected, self.norm)
        return None if z is None else round(z, 2)

    def row(self) -> tuple[Any, ...]:
        """Under `VOLUME_COLUMNS`."""
        expected, counted = (f"{size / 1000:.5g}" for size in (self.expected, self.counted))
        return self.label_set, self.index, self.name, expected, *millilitres(self.norm), self.z, counted


def register_scan(
    release: Release, scan: PreparedScan, view: Grid, age: float | None, folder: Path
) -> tuple[dict[str, Any], list[Volume]]:
    """Write everything about one scan, whose file lies on `view`. Returns `result.json` and the volumes."""
    model = release.model
    dating = estimate_age(release, scan) if age is None and len(model.knots) > 1 else None
    age = _reachable(model, dating.estimate.age) if dating else age
    atlas_age = float(np.clip(model.ages[0] if age is None else age, model.ages[0], model.ages[-1]))
    fit = AtlasFit.of(release, scan, atlas_age, carried_affine(dating.fit, atlas_age) if dating else None)
    (folder / "result.json").unlink(missing_ok=True)  # written last, so that it vouches for the rest
    inverse = fit.registration.inverse()
    write_transform(folder / "to-atlas.nii.gz", fit.forward, model.grid)
    write_transform(folder / "from-atlas.nii.gz", inverse, view)
    people = float(np.interp(atlas_age, model.ages, [knot.effective_size for knot in model.knots]))
    _write_jacobians(fit, people, folder)
    volumes = _write_labels(
        Blend.at(release, atlas_age, view, inverse), atlas_age if age is None else age, folder
    )
    write_table(folder / "volumes.tsv", VOLUME_COLUMNS, map(Volume.row, volumes))
    result = {
        "format_version": FORMAT_VERSION,
        "atlas": model.name,
        "atlas_version": model.version,
        **_age_facts(model, age, dating),
        "atlas_age": atlas_age if model.age_unit else None,
        "channels": list(scan.channels),
        **_fit_facts(fit),
        "brain_volume_z": volumes[0].z,
    }
    result["warnings"] = _warnings(release, result, people)
    with atomic(folder / "result.json") as temporary:
        temporary.write_bytes(json_bytes(result))
    return result, volumes


def _reachable(model: Model, age: float) -> float:
    """Trends are followed for at most one step beyond the first and last knot."""
    ages = model.ages
    return round(float(np.clip(age, max(0, 2 * ages[0] - ages[1]), 2 * ages[-1] - ages[-2])), 2)


def _write_jacobians(fit: AtlasFit, people: float, folder: Path) -> None:
    write_image(folder / "logjacobian.nii.gz", shortened(fit.log_jacobian.cpu().numpy()), fit.grid)
    path = folder / "logjacobian_z.nii.gz"
    if people > 1:
        write_image(path, shortened(fit.log_jacobian_z(people).cpu().numpy()), fit.grid)
    else:
        path.unlink(missing_ok=True)


def _write_labels(blend: Blend, age: float, folder: Path) -> list[Volume]:
    """Write the brain mask and every label set on the scan's grid, and return their volumes."""
    model, voxel = blend.atlas.model, blend.grid.voxel_volume

    def norm(norms: list[Norm | None]) -> Norm | None:
        return None if len(model.ages) == 1 and age != model.ages[0] else norm_at(model.ages, norms, age)

    brain = blend.image(source.MASK_PROBABILITY).numpy()
    write_image(folder / "mask.nii.gz", brain >= 0.5, blend.grid)
    sizes = float(brain.sum()) * voxel, float((brain >= 0.5).sum()) * voxel
    volumes = [Volume("mask", None, "brain", *sizes, norm([knot.brain_volume for knot in model.knots]))]
    for name in blend.atlas.model.label_sets_at(blend.age):
        patches = blend.probabilities(name)
        label_map = write_label_set(folder, name, model.labels[name], patches, blend.grid)
        for label in model.labels[name]:
            patch = patches.get(label.index, EMPTY)
            sizes = (
                float(patch.values.sum()) * voxel,
                float((label_map[patch.box] == label.index).sum()) * voxel,
            )
            norms = [knot.label_volumes.get(name, {}).get(label.index) for knot in model.knots]
            volumes.append(Volume(name, label.index, label.name, *sizes, norm(norms)))
    return volumes


def _age_facts(model: Model, age: float | None, dating: Dating | None) -> dict[str, Any]:
    facts = {"age": age, "age_unit": model.age_unit, "age_estimated": bool(dating), "age_interval": None}
    if dating is None or age is None:
        return facts | {"out_of_range": age is not None and not model.ages[0] <= age <= model.ages[-1]}
    low, high = _interval(dating.estimate) or (model.ages[0], model.ages[-1])
    fraction = locate(model.ages, age)[1]
    return facts | {
        "age_interval": [min(low, age), max(high, age)],
        "age_cues": {
            name: {"age": round(c.age, 2), "interval": _interval(c)} for name, c in dating.cues.items()
        },
        "out_of_range": bool(high < model.ages[0] or low > model.ages[-1] or not -0.5 <= fraction <= 1.5),
    }


def _interval(estimate: Estimate) -> tuple[float, float] | None:
    reach = _Z_95 * estimate.error
    if not np.isfinite(reach):
        return None
    return round(max(0.0, estimate.age - reach), 2), round(max(0.0, estimate.age + reach), 2)


def _fit_facts(fit: AtlasFit) -> dict[str, Any]:
    similarity, overlap = round(fit.similarity(), 3), round(fit.overlap(), 3)
    return {
        "similarity": similarity,
        "brain_overlap": overlap,
        "poor_fit": similarity < LEAST_SIMILARITY or overlap < LEAST_OVERLAP,
    }


def _warnings(release: Release, result: dict[str, Any], people: float) -> list[str]:
    model, z, messages = release.model, result["brain_volume_z"], []
    if result["out_of_range"]:
        subject = (
            "The scan's age seems to lie" if result["age_estimated"] else f"The age {result['age']:g} lies"
        )
        messages.append(
            f"{subject} outside the atlas's range, {model.span}. The nearest template was used, "
            "so labels and scores are less reliable."
        )
    if result["poor_fit"]:
        messages.append(
            f"The scan fits the atlas badly (local correlation {result['similarity']:.2f}, brain overlap "
            f"{result['brain_overlap']:.2f}). Check that it is a {result['channels'][0]} image of a whole "
            "brain, give a mask if it shows more, and look at the labels before using any result."
        )
    if z is not None and abs(z) > ODD_SIZE:
        messages.append(
            f"The brain's volume is far from the cohort's (z = {z:+.1f}). Check the age and mask."
        )
    if people < THIN:
        messages.append(f"The atlas rests on only {people:.1f} people here, so z-scores are rough or absent.")
    if lacking := [name for name in model.drivers if name not in result["channels"]]:
        messages.append(f"The build was also driven by {', '.join(lacking)}, which this registration lacked.")
    if absent := [
        name for name in model.labels if name not in release.model.label_sets_at(result["atlas_age"] or 0)
    ]:
        messages.append(f"The atlas has no {', '.join(absent)} labels at this age.")
    return messages
