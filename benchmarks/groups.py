"""What `atlas compare` finds, how often it errs, and what it costs.

    ATLAS_DATA=... python -m benchmarks.groups FOLDER [mice] [phantoms] [splits] [large]

mice: the transgenic mice against the wild type.
phantoms: 30 phantoms of 28 to 36 weeks. In 15, one region is larger by 10%.
splits: the time for 48 normal adults, and how many of 100 splits of them give any significant result.
large: the memory for 275 scans at 0.5 mm. Four phantoms are built, and their stored results are listed again
and again with other sizes. So the files that are read are real and of the true size, but the cohort is not.

The builds stay in FOLDER, and are used again.
"""

import argparse
import json
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

import atlas
from atlas.analysis.groups import inference
from atlas.analysis.groups.design import Column, Design, usual_age_terms
from atlas.analysis.groups.space import Space
from atlas.commands.compare_study import Study
from atlas.groupwise.growth import nearest_knot
from atlas.io.images.volumes import write_image
from atlas.phantom.anatomy import VENTRICLES, label_names
from atlas.phantom.brain import Brain
from atlas.phantom.cohort import random_pose, write_cohort
from atlas.phantom.imaging import grid_around, render
from benchmarks import timing
from benchmarks.scoring import data_folder, print_table

CENTRE, RADIUS = np.array([0.21, 0.10, -0.17], np.float32), 0.3  # a ball around the right deep grey matter
BALL = 8  # its label


@dataclass(frozen=True, eq=False)
class Swollen(Brain):
    """The ball has `swelling` times its volume. It pushes the rest aside, which keeps its volume."""

    swelling: float = 1.0

    def to_canonical(self, points: np.ndarray) -> np.ndarray:
        offsets = super().to_canonical(points) - CENTRE
        cubes = np.linalg.norm(offsets, axis=-1, keepdims=True) ** 3 + 1e-12
        return CENTRE + offsets * np.cbrt(
            np.maximum(1 - (self.swelling - 1) * RADIUS**3 / cubes, 1 / self.swelling)
        )


def write_groups(folder: Path, ages: list[float], voxel_size: float, **change: float) -> Path:
    """A cohort table in which every second phantom is a `patient` with this change."""
    folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for n, age in enumerate(ages):
        brain = Swollen(age, 1.0, n, random_pose(np.random.default_rng(n)), **(change if n % 2 else {}))
        scan = render(brain, grid_around(brain, voxel_size), bias=0.05, noise=0.02, seed=n)
        points = brain.to_canonical(scan.grid.world(np.moveaxis(np.indices(scan.grid.shape), 0, -1)))
        is_ball = (np.linalg.norm(points - CENTRE, axis=-1) < RADIUS) & ("swelling" in change)
        write_image(folder / f"{n}_T2w.nii.gz", scan.images["T2w"], scan.grid)
        write_image(folder / f"{n}_dseg.nii.gz", np.where(is_ball, BALL, scan.labels), scan.grid)
        rows.append((f"s{n:02}", age, f"{n}_T2w.nii.gz", f"{n}_dseg.nii.gz", ("control", "patient")[n % 2]))
    pd.DataFrame((label_names() | {BALL: "ball"}).items(), columns=["index", "name"]).to_csv(
        folder / "labels.tsv", sep="\t", index=False
    )
    pd.DataFrame(rows, columns=["id", "age", "T2w", "dseg", "group"]).to_csv(
        folder / "cohort.csv", index=False
    )
    return folder / "cohort.csv"


def found_in(build: Path, out: Path, indices: list[int]) -> dict[str, float]:
    """What a comparison says of some labels, in its table and in its map."""
    age = json.loads((out / "result.json").read_bytes())["atlas_age"]
    inside = np.isin(atlas.load(build).labels(age).dataobj, indices)
    t, p = (nib.load(out / f"{name}.nii.gz").get_fdata() for name in ("t", "p_fwe"))
    row = pd.read_csv(out / "structures.tsv", sep="\t").set_index("index").loc[indices[0]]
    larger, smaller = (p < 0.05) & (t > 0), (p < 0.05) & (t < 0)
    return {
        **row[["effect", "low", "high", "p_fdr"]],
        "share larger": larger[inside].mean(),
        "share smaller": smaller[inside].mean(),
        "significant that are inside": inside[p < 0.05].sum() / max((p < 0.05).sum(), 1),
        "peak inside": inside.flat[np.abs(t).argmax()],
    }


def _built(table: Path, out: Path, **settings: object) -> Path:
    return out if (out / "volumes.tsv").exists() else atlas.build(table, out, settings=settings)


def _show(build: Path, by: str, structures: dict[str, list[int]]) -> None:
    rows = []
    for remove_size in (False, True):
        out = build.with_name(f"{build.name}-{'relative' if remove_size else 'absolute'}")
        atlas.compare(build, out, by=by, remove_size=remove_size)
        for name, indices in structures.items():
            found = found_in(build, out, indices)
            rows.append([name, remove_size, *(f"{value:.3g}" for value in found.values())])
    print_table(["Structure", "Size removed", *found], rows)


def mice(folder: Path) -> None:
    build = _built(data_folder() / "mice/cohort.tsv", folder / "mice")
    _show(build, "genotype", {"left cortex": [14], "right cortex": [34], "ventricles": [10]})


def phantoms(folder: Path) -> None:
    ages = np.random.default_rng(0).uniform(28, 36, 30).round(1).tolist()
    for name, index, change in ("ball", BALL, "swelling"), ("ventricles", VENTRICLES, "ventricles"):
        table = folder / f"{name}-scans/cohort.csv"
        if not table.exists():
            write_groups(table.parent, ages, 1.8, **{change: 1.1})
        _show(_built(table, folder / name), "group", {name: [index]})


def splits(folder: Path) -> None:
    """The maps are read once. Each split has 200 permutations of its own."""
    build = _built(data_folder() / "ixi/cohort.tsv", folder / "adults", age_unit="years")
    study = Study.open(build, None, None)
    scans = [scan for scan in study.scans if scan["poor_fit"] == "False"]
    ids, ages = np.array([scan["id"] for scan in scans]), np.array([scan["age"] for scan in scans], float)
    pd.DataFrame({"id": ids, "half": np.arange(len(ids)) % 2}).to_csv(folder / "halves.csv", index=False)
    _measure(build, "--by", "half", "--table", folder / "halves.csv")

    space = Space.of(study.release, nearest_knot(study.release.model.ages, np.median(ages)), None)
    maps = np.array([space.sampled(volume) for volume in map(study.map_reader(space, None), scans)])
    maps = maps[:, np.isfinite(maps).all(0)]
    volumes = np.log(study.measures(scans, [each[:2] for each in study.release.model.structures], None))
    usual, rows = usual_age_terms(len(ids)), []
    trials = [(0, usual, False), (0, usual, True), (1, usual, False), (1, usual, True), (2, usual, True)]
    for tie, terms, remove_size in [*trials, (1, 0, True)]:
        sizes, counts, gaps = volumes[:, :1] * remove_size, np.zeros(2, int), []
        for seed in range(100):
            score = tie * ages / ages.std() + np.random.default_rng(seed).normal(size=len(ids))
            older = score > np.median(score)
            curve = (Column.curve("age", ages, terms),) if terms else ()
            design = Design(ids, Column("half", older[:, None] * 1.0, ("a", "b")), curve)
            found = inference.permute(design, maps - sizes, 200, seed)
            table = inference.estimate(design, (volumes - sizes)[:, remove_size:])
            counts += [(p < inference.ALPHA).any() for p in (found.p_fwe(found.t), table.p_fdr)]
            gaps.append(abs(ages[older].mean() - ages[~older].mean()))
        rows.append([f"{np.mean(gaps):.0f}", terms, remove_size, *counts])
    print_table(["Years between the groups", "Age terms", "Size removed", "Any voxel", "Any structure"], rows)


def large(folder: Path) -> None:
    if not (build := folder / "large").exists():
        cohort = write_cohort(folder / "large-scans", [38, 39, 43, 44], voxel_size=0.5, partial_volume=False)
        _built(cohort.table, build, ages=[38, 41, 44], rounds=1, keep_poor_fits=True)
    record, random = json.loads((build / "work/build.json").read_bytes()), np.random.default_rng(0)
    if len(record["scans"]) == 4:
        copies = [(f"copy{n}", n % 4) for n in range(275)]
        record["cohort"]["scans"] = [record["cohort"]["scans"][k] | {"id": id} for id, k in copies]
        record["scans"] = [
            (own := record["scans"][k])
            | {"affine": (own["affine"] * np.r_[random.normal(1, 0.02, 3), 1]).tolist()}
            for _, k in copies
        ]
        (build / "work/build.json").write_text(json.dumps(record))
        for name in ("scans.tsv", "volumes.tsv"):
            parts = [part for _, part in pd.read_csv(build / name, sep="\t").groupby("id")]
            rows = pd.concat(parts[k].assign(id=id, score=random.normal()) for id, k in copies)
            rows.to_csv(build / name, sep="\t", index=False)
    print(f"The templates have {record['grid']['shape']} voxels.")
    _measure(build, "--by", "score")


def _measure(build: Path, *options: object) -> None:
    """Print the time and the peak memory of the whole command."""
    cost = timing.run([*timing.ATLAS, "compare", build, *options, "--out", f"{build}-timed"])
    print(f"{cost.seconds:.0f} s, {cost.core_seconds:.0f} core-seconds, and at most {cost.memory:.0f} MB.\n")


def main() -> None:
    parts = {part.__name__: part for part in (mice, phantoms, splits, large)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    options = parser.parse_args()
    for name in options.parts or parts:
        parts[name](options.folder)


if __name__ == "__main__":
    main()
