"""One new scan against a release: its transforms, labels and scores, as files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from atlas.analysis import scores
from atlas.analysis.age import Dating, Estimate, carried_affine, estimate_age
from atlas.analysis.blend import Blend
from atlas.analysis.covariates import Setting
from atlas.analysis.fit import AtlasFit
from atlas.analysis.measure import Labelling, partial_structures, strengths_of
from atlas.analysis.model import THIN, Model
from atlas.analysis.norms import reaches
from atlas.analysis.scores import Volume, score_volumes
from atlas.analysis.z_map import z_map
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.groupwise.growth import locate
from atlas.groupwise.template import most_likely
from atlas.io.files import atomic
from atlas.io.images import write_image
from atlas.io.table import write_table
from atlas.io.text import listing, sentence
from atlas.registration.scan import PreparedScan
from atlas.release.documents import millilitres
from atlas.release.outputs import json_bytes
from atlas.release.reader import Release
from atlas.release.writer import shortened, write_label_set, write_labels, write_transform
from atlas.report.new_scans import FILE, NewScan, render_scan
from atlas.report.views import view_scan

FORMAT_VERSION = 1
VOLUME_COLUMNS = (
    *("label_set", "index", "name", "volume_ml", "mean_ml", "sd_ml", "z", "map_ml"),
    *("centile", "partial", "note"),
)
LEAST_SIMILARITY = 0.3
LEAST_OVERLAP = 0.85
ODD_SIZE = 4.0  # standard deviations of brain volume that suggest a wrong age or mask

_Z_95 = 1.96


@dataclass(frozen=True, eq=False)
class Request:
    """What the user says of one scan, besides its files."""

    name: str
    age: float | None
    setting: Setting
    refine: bool
    trust_headers: bool


def volume_row(volume: Volume) -> tuple[Any, ...]:
    """Under `VOLUME_COLUMNS`."""
    sizes = millilitres(volume.size, *(volume.norm.moments() if volume.norm else (None, None)))
    rest = volume.z, *millilitres(volume.counted), volume.centile, volume.partial, volume.reason
    return volume.label_set, volume.index, volume.name, *sizes, *rest


def register_scan(
    release: Release, scan: PreparedScan, view: Grid, request: Request, folder: Path
) -> NewScan:
    """Write everything about one scan, whose file lies on `view`."""
    model, age, setting = release.model, request.age, request.setting
    undated, trusting = age is None and len(model.knots) > 1, request.trust_headers
    dating = estimate_age(release, scan, setting.terms, trust_headers=trusting) if undated else None
    age = _reachable(model, dating.estimate.age) if dating else age
    atlas_age = float(np.clip(model.ages[0] if age is None else age, model.ages[0], model.ages[-1]))
    scored_age = atlas_age if age is None else age
    start = carried_affine(dating.fit, atlas_age) if dating else None
    fit = AtlasFit.of(release, scan, atlas_age, start, trust_headers=trusting)
    (folder / "result.json").unlink(missing_ok=True)  # written last, so that it vouches for the rest
    inverse = fit.registration.inverse()
    write_transform(folder / "to-atlas.nii.gz", fit.forward, model.grid)
    write_transform(folder / "from-atlas.nii.gz", inverse, view)
    z = z_map(fit, setting) if reaches(model.ages, scored_age) and not setting.beyond else None
    _write_jacobians(fit, z, folder)
    strengths = strengths_of(model, fit.similarity()) if request.refine else dict.fromkeys(model.labels, 0.0)
    sizes, maps = _write_labels(
        Labelling(Blend.at(release, atlas_age, view, inverse), fit.scan), strengths, folder
    )
    partial = partial_structures(release, atlas_age, fit.scan, fit.forward)
    volumes = score_volumes(model, scored_age, setting, sizes, partial, refined=request.refine)
    write_table(folder / "volumes.tsv", VOLUME_COLUMNS, map(volume_row, volumes))
    result = {
        "format_version": FORMAT_VERSION,
        "atlas": model.name,
        "atlas_version": model.version,
        **_age_facts(model, age, dating),
        "atlas_age": atlas_age if model.age_unit else None,
        "where": setting.values,
        "channels": list(scan.channels),
        "refinement": strengths,
        **_fit_facts(fit),
        "brain_volume_z": volumes[0].z,
        "brain_volume_centile": volumes[0].centile,
        "brain_volume_partial": volumes[0].partial,
    }
    result["warnings"] = [
        *_warnings(model, result),
        *_score_warnings(model, volumes, setting, has_map=z is not None),
        *map(sentence, fit.scan.notes),
    ]
    pictures = view_scan(fit, inverse, {name: Image.of(m, view) for name, m in maps.items()}, z)
    outcome = NewScan(request.name, scored_age, result, volumes, pictures.thumbnail)
    with atomic(folder / FILE) as temporary:
        temporary.write_bytes(render_scan(model, outcome, pictures, setting, refined=request.refine))
    with atomic(folder / "result.json") as temporary:
        temporary.write_bytes(json_bytes(result))
    return outcome


def _reachable(model: Model, age: float) -> float:
    """Trends are followed for at most one step beyond the first and last knot."""
    ages = model.ages
    return round(float(np.clip(age, max(0, 2 * ages[0] - ages[1]), 2 * ages[-1] - ages[-2])), 2) + 0.0


def _write_jacobians(fit: AtlasFit, z: np.ndarray | None, folder: Path) -> None:
    write_image(folder / "logjacobian.nii.gz", shortened(fit.log_jacobian.cpu().numpy()), fit.grid)
    path = folder / "logjacobian_z.nii.gz"
    if z is None:
        path.unlink(missing_ok=True)
    else:
        write_image(path, shortened(z), fit.grid)


def _write_labels(
    labelling: Labelling, strengths: dict[str, float], folder: Path
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Write the mask and every label set. Returns the sums and counts of the structures, and the maps."""
    model, grid, labels = labelling.blend.atlas.model, labelling.blend.grid, labelling.refined(strengths)
    write_image(folder / "mask.nii.gz", labelling.brain >= 0.5, grid)
    maps = {name: write_label_set(folder, name, model.labels[name], labels[name], grid) for name in labels}
    for name, carried in labelling.carried.items():
        write_labels(folder / f"desc-carried_{name}.nii.gz", most_likely(carried, grid.shape), grid)
    return np.array([labelling.volumes(labels), labelling.counts(maps)]), maps


def _age_facts(model: Model, age: float | None, dating: Dating | None) -> dict[str, Any]:
    facts = {"age": age, "age_unit": model.age_unit, "age_estimated": bool(dating), "age_interval": None}
    if dating is None or age is None:
        return facts | {"out_of_range": age is not None and not model.ages[0] <= age <= model.ages[-1]}
    low, high = _interval(dating.estimate) or (model.ages[0], model.ages[-1])
    fraction = locate(model.ages, age)[1]
    return facts | {
        "age_interval": [min(low, age), max(high, age)],
        "age_cues": {
            name: {"age": round(c.age, 2) + 0.0 if np.isfinite(c.error) else None, "interval": _interval(c)}
            for name, c in dating.cues.items()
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


def _warnings(model: Model, result: dict[str, Any]) -> list[str]:
    messages = []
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
            f"The scan fits the atlas badly (local correlation {result['similarity']:.2f}, overlap "
            f"{result['brain_overlap']:.2f}). Check that it is a {result['channels'][0]} image of a whole "
            f"{model.anatomy}, give a mask if it shows more, and look at the labels before using any result."
        )
    people = float(
        np.interp(result["atlas_age"] or 0, model.ages, [knot.effective_size for knot in model.knots])
    )
    if people < THIN:
        messages.append(f"The atlas rests on only {people:.1f} people here, so z-scores are rough or absent.")
    if lacking := [name for name in model.drivers if name not in result["channels"]]:
        messages.append(f"The build was also driven by {', '.join(lacking)}, which this registration lacked.")
    if absent := [name for name in model.labels if name not in model.label_sets_at(result["atlas_age"] or 0)]:
        messages.append(f"The atlas has no {', '.join(absent)} labels at this age.")
    return messages


def _score_warnings(model: Model, volumes: list[Volume], setting: Setting, *, has_map: bool) -> list[str]:
    whole, messages = volumes[0], [f"{sentence} There are no scores." for sentence in setting.beyond]
    if whole.z is not None and whole.norm and abs(whole.norm.t(whole.size)) > ODD_SIZE:
        messages.append(
            f"The {model.anatomy}'s volume is far from the cohort's (z = {whole.z:+.1f}). "
            "Check the age and mask."
        )
    if cut := [volume.name for volume in volumes if volume.partial]:
        messages.append(f"These are partly cut off or ignored, and have no score: {listing(cut)}.")
    if lacking := [volume.name for volume in volumes if volume.reason == scores.TOO_FEW]:
        messages.append(f"The atlas has too few scans to score {listing(lacking)}.")
    if not has_map and not {volume.reason for volume in volumes} & {scores.NO_AGE, scores.NO_VALUE}:
        cause = "has too few scans near this age" if model.schedule else "was built without deformations"
        messages.append(f"There is no z-map: the atlas {cause}.")
    if unknown := [name for name, value in setting.values.items() if value is None]:
        messages.append(
            f"No value was given for {listing(unknown)}, so the scores are against the whole cohort. "
            "Give one with --where, or in the table."
        )
    if model.format_version == 1:
        messages.append("This release is of format 1, whose scores run too large. Build the atlas again.")
    return messages
