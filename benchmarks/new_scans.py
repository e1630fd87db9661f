"""How well `atlas register` labels and scores scans that an atlas has not seen.

    ATLAS_DATA=... python -m benchmarks.new_scans COHORT FOLDER

FOLDER keeps the atlases, so a second run only registers. The cohorts `fetus_…` need ATLAS_FETUSES.
"""

import argparse
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import atlas
from atlas.analysis.blend import Blend
from atlas.analysis.scan.fit import driving_template
from atlas.geometry.transform import Transform
from atlas.groupwise.template import most_likely
from atlas.io.cohort.model import Scan
from atlas.io.cohort.table import read_cohort
from atlas.io.images.scans import read_scan
from atlas.io.images.volumes import read_image, read_labels
from atlas.io.text.table import is_missing, read_table
from atlas.phantom.cohort import write_cohort
from atlas.registration.affine.search import align_images
from atlas.release.reader import Release
from benchmarks.scoring import data_folder, dice, fetuses_folder, print_table


def phantom(folder: Path):
    """40 scans of 24 to 40 weeks, and 20 other individuals."""
    random = np.random.default_rng(2)
    known = write_cohort(folder / "known", np.linspace(24, 40, 40), voxel_size=2.0)
    unseen = write_cohort(
        folder / "unseen", np.sort(random.uniform(24, 40, 20)), voxel_size=2.0, oblique=True, pose=3, seed=2
    )
    yield known.table, {}, read_cohort(unseen.table)[0].scans


def fetal(_: Path):
    """Every third inner week is left out."""
    table = data_folder() / "fetal-sba" / "cohort.tsv"
    unseen = [scan for scan in read_cohort(table)[0].scans if scan.age in (23, 26, 29, 32)]
    yield table, {"exclude": [scan.id for scan in unseen], "ages": list(range(21, 35))}, unseen


def adult(_: Path):
    folder = data_folder() / "ixi"
    yield folder / "cohort.tsv", {"age_unit": "years"}, read_cohort(folder / "unseen.tsv")[0].scans


def mice(_: Path):
    """The wild type, two left out at a time."""
    table = data_folder() / "mice" / "wild.tsv"
    scans = read_cohort(table)[0].scans
    for start in range(0, len(scans), 2):
        yield table, {"exclude": [scan.id for scan in scans[start : start + 2]]}, scans[start : start + 2]


def fetus_by_sba(_: Path):
    yield (
        data_folder() / "fetal-sba" / "cohort.tsv",
        {},
        read_cohort(fetuses_folder() / "cohort.tsv")[0].scans,
    )


def fetus_by_others(_: Path):
    table = fetuses_folder() / "cohort.tsv"
    for scan in read_cohort(table)[0].scans:
        yield table, {"exclude": [scan.id]}, [scan]


def affine_labels(release: Release, scan: Scan, age: float) -> np.ndarray:
    """The same template's label probabilities, carried by affine alignment alone."""
    name, channel = next(iter(read_scan(scan.images, scan.mask).channels.items()))
    template = driving_template(Blend.at(release, age), [name]).image
    grid = read_labels(scan.labels["dseg"])[1]
    seen = Blend.at(release, age, grid, Transform(np.linalg.inv(align_images(template, channel.image))))
    return most_likely(seen.probabilities("dseg"), grid.shape)


def blurred(image: Path, voxels: float = 0.7) -> nib.Nifti1Image:
    original = nib.load(image)
    values = original.get_fdata(dtype=np.float32)
    return nib.Nifti1Image(ndimage.gaussian_filter(values, voxels) * (values > 0), original.affine)


def noisy(image: Path, share: float = 0.12) -> nib.Nifti1Image:
    original = nib.load(image)
    values = original.get_fdata(dtype=np.float32)
    real, imaginary = np.random.default_rng(0).normal(
        0, share * np.median(values[values > 0]), (2, *values.shape)
    )
    return nib.Nifti1Image(np.float32(np.hypot(values + real, imaginary) * (values > 0)), original.affine)


def volume_scores(out: Path) -> list[float]:
    cells = [row.cells["z"] for row in read_table(out / "volumes.tsv").rows]
    return [np.nan if is_missing(cell) else float(cell) for cell in cells]


def quality(release: Release, scans: list[Scan], out: Path) -> None:
    """Whether the scores move with image quality. By chance alone, the last column is 1/√(scans)."""
    rows = []
    for name, change in ("Clean", Path), ("Blurred", blurred), ("Noisy", noisy):
        scores, doubts = [], 0
        for scan in scans:
            image = change(next(iter(scan.images.values())))
            doubts += bool(atlas.register(release.root, image, out, age=scan.age, mask=scan.mask)["doubts"])
            scores.append(volume_scores(out))
        spreads = (np.sqrt(np.nanmean(np.square(z))) for z in (scores, np.nanmean(scores, 0)))
        rows.append([name, doubts, *spreads])
    print_table(["Scans", "Doubted", "z", "Structures' mean z"], rows)


def mean_squares(out: Path) -> tuple[float, float]:
    """Of the z-scores of the volumes, and of the z-map."""
    volumes = [z**2 for z in volume_scores(out) if not np.isnan(z)]
    z_map = read_image(path)[0] if (path := out / "logjacobian_z.nii.gz").exists() else np.full(1, np.nan)
    return np.mean(volumes or np.nan), np.mean(z_map[z_map != 0] ** 2)


def measure(release: Release, scan: Scan, out: Path, *, estimate: bool) -> dict[str, float]:
    image, truth = next(iter(scan.images.values())), read_labels(scan.labels["dseg"])[0]
    row = {}
    if estimate and scan.age is not None:
        start = time.process_time()
        result = atlas.register(release.root, image, out, mask=scan.mask)
        low, high = result["age_interval"]
        row |= {"abs_error": abs(result["age"] - scan.age), "covered": low <= scan.age <= high}
        row["cpu_s_estimated"] = time.process_time() - start
    start = time.process_time()
    result = atlas.register(release.root, image, out, age=scan.age, mask=scan.mask)
    row["cpu_s"] = time.process_time() - start
    row["z_volumes"], row["z_map"] = mean_squares(out)
    for kind, name in (("carried", "desc-carried_dseg"), ("refined", "dseg")):
        row[f"dice_{kind}"] = dice(read_labels(out / f"{name}.nii.gz")[0], truth)
    return row | {"strength": result["refinement"]["dseg"], "similarity": result["similarity"]}


def main() -> None:
    cohorts = {
        cohort.__name__: cohort for cohort in (phantom, fetal, adult, mice, fetus_by_sba, fetus_by_others)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cohort", choices=cohorts)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--estimate", action="store_true", help="also estimate each age")
    parser.add_argument("--quality", action="store_true", help="also score each scan blurred, and noisy")
    parser.add_argument("--workers", type=int)
    arguments, rows = parser.parse_args(), {}
    for number, (table, settings, unseen) in enumerate(cohorts[arguments.cohort](arguments.folder)):
        folder = arguments.folder / f"atlas-{number + 1}"
        if not (folder / "release").exists():
            atlas.build(table, folder, settings=settings, workers=arguments.workers)
        for scan in unseen:
            out = arguments.folder / "registered" / scan.id
            rows[scan.id] = measure(Release.open(folder), scan, out, estimate=arguments.estimate)
    columns = list(rows[unseen[0].id])
    rows["mean"] = {name: np.mean([row[name] for row in rows.values()]) for name in columns}
    rooted = [
        [id, *(v**0.5 if name.startswith("z_") else v for name, v in row.items())] for id, row in rows.items()
    ]
    print_table(["scan", *columns], rooted)
    if arguments.quality:
        quality(Release.open(folder), unseen, arguments.folder / "changed")


if __name__ == "__main__":
    main()
