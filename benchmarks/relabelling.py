"""Imports and labels on real scans.

    python -m benchmarks.relabelling FOLDER [imports] [drawn] [borrowed] [weeks]

All need ATLAS_DATA, `borrowed` also ATLAS_FETUSES, and `weeks` ATLAS_WEEKS. Each keeps its builds
in FOLDER.
"""

import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

import atlas
from benchmarks import scoring

SHARED_TISSUES = (1, 3, 4, 5, 7, 8)  # the protocols differ in the inner fluid and the deep grey matter


def table(path: Path) -> pd.DataFrame:
    frame = pd.read_csv(path, sep="\t")
    for column in frame.columns.difference(["id", "age"]):
        frame[column] = [path.parent / name for name in frame[column]]
    return frame


def published() -> pd.DataFrame:
    return table(scoring.data_folder() / "fetal-sba/cohort.tsv").drop_duplicates("age", keep="last")


def voxels(image) -> np.ndarray:
    return np.asarray((nib.load(image) if isinstance(image, Path) else image).dataobj)


def once(folder: Path, make) -> Path:
    """Make an atlas unless it is there, and say how long that took."""
    if not (folder / "release").exists():
        started = time.monotonic()
        make(folder)
        print(f"{folder.name}: {time.monotonic() - started:.1f} s", flush=True)
    return folder


def whole_import(folder: Path) -> Path:
    names = {"labels.dseg.names": scoring.data_folder() / "fetal-sba/labels.tsv"}
    return once(folder / "imported", lambda out: atlas.import_atlas(published(), out, settings=names))


def imports(folder: Path) -> None:
    """Every second week is imported, or built into an atlas, and then labels the other weeks."""
    weeks, loaded = published(), atlas.load(whole_import(folder))
    exact = [np.array_equal(voxels(loaded.labels(w.age)), voxels(w.dseg)) for w in weeks.itertuples()]
    print(f"{sum(exact)} of {len(exact)} imported label maps are the published ones.")
    given, others = weeks[weeks.age % 2 == 0], weeks[(weeks.age % 2 == 1) & (weeks.age > 22)]
    atlases = [
        atlas.load(once(folder / "even-imported", lambda out: atlas.import_atlas(given, out))),
        atlas.load(once(folder / "even-built", lambda out: atlas.build(given, out))),
    ]
    rows = [
        [
            week.age,
            *(
                scoring.dice(
                    voxels(own.register(week.T2w, age=week.age, mask=week.mask).labels()), voxels(week.dseg)
                )
                for own in atlases
            ),
        ]
        for week in others.itertuples()
    ]
    scoring.print_table(["Week", "Imported", "Built"], [*rows, ["Mean", *np.mean(rows, 0)[1:]]])


def drawn(folder: Path) -> None:
    """The labels of one week are given to the built atlas as if drawn, and compared with each week's own."""
    built = once(folder / "even-built", lambda out: atlas.build(published().query("age % 2 == 0"), out))
    original, sample = atlas.load(built), folder / "sample"
    labelled = atlas.load(
        once(folder / "drawn", lambda out: atlas.label(built, original.labels(28), out, age=28, name="drawn"))
    )
    rows = []
    for age in (age for age in original.ages if age != 28):
        atlas.sample(built, sample, age=28, to_age=age)
        applied = atlas.apply(sample, sample / "dseg.nii.gz", folder / "applied.nii.gz", to=age)
        found = labelled.labels(age, "drawn"), applied
        rows.append([age, *(scoring.dice(voxels(each), voxels(original.labels(age))) for each in found)])
    scoring.print_table(["Week", "label", "sample and apply"], [*rows, ["Mean", *np.mean(rows, 0)[1:]]])


def borrowed(folder: Path) -> None:
    """An atlas of the other fetuses gets its labels from `fetal-sba`, and then labels the one left out."""
    source, fetuses, rows = whole_import(folder), table(scoring.fetuses_folder() / "cohort.tsv"), []
    for fetus in fetuses[fetuses.age > 21].itertuples():
        others = fetuses[fetuses.id != fetus.id][["id", "age", "T2w"]]
        ages = {"ages": [27, 31, 34]}
        built = once(
            folder / f"without-{fetus.id}", lambda out, t=others, s=ages: atlas.build(t, out, settings=s)
        )
        ours = once(folder / f"labelled-{fetus.id}", lambda out, b=built: atlas.label(b, source, out))
        truth = voxels(fetus.dseg) * np.isin(voxels(fetus.dseg), SHARED_TISSUES)
        found = [
            voxels(atlas.load(own).register(fetus.T2w, age=fetus.age).labels()) for own in (ours, source)
        ]
        rows.append(
            [fetus.age, *(scoring.dice(each * np.isin(each, SHARED_TISSUES), truth) for each in found)]
        )
    scoring.print_table(
        ["Age", "Through its own atlas", "Directly"], [*rows, ["Mean", *np.mean(rows, 0)[1:]]]
    )


def weeks(folder: Path) -> None:
    """Another site's weeks are built into an atlas, which then gets its labels from `fetal-sba`."""
    built = once(folder / "weeks", lambda out: atlas.build(scoring.folder_of("WEEKS") / "cohort.tsv", out))
    once(folder / "weeks-labelled", lambda out: atlas.label(built, whole_import(folder), out))


if __name__ == "__main__":
    scoring.run_parts(__doc__, imports, drawn, borrowed, weeks)
