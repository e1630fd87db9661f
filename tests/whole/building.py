"""Small builds from images in memory."""

import numpy as np

import atlas
from atlas.geometry.image import Image, resample
from atlas.io.images import write_image
from atlas.io.table import write_table
from atlas.phantom.brain import Brain
from atlas.phantom.imaging import grid_around, render
from atlas.pipeline.finished import Finished


def scan(brain=None, voxel_size=2.8, **options):
    """A table row's images: column → (array, grid)."""
    brain = brain or Brain(32)
    made = render(brain, options.pop("grid", None) or grid_around(brain, voxel_size), **options)
    return {name: (array, made.grid) for name, array in (made.images | {"dseg": made.labels}).items()}


def people(count, age=32, **options):
    return [scan(Brain(age, 1, seed), noise=0.01, seed=seed, **options) for seed in range(count)]


def write_rows(folder, rows):
    """A cohort table. Rows hold images and plain cells, and may hold their `id`."""
    folder.mkdir(parents=True, exist_ok=True)
    rows = [{"id": f"s{n}"} | row for n, row in enumerate(rows)]
    for row in rows:
        for name, value in row.items():
            if isinstance(value, tuple):
                row[name] = f"{row['id']}_{name}.nii"
                write_image(folder / row[name], *value)
    header = list(dict.fromkeys(name for row in rows for name in row))
    write_table(folder / "cohort.tsv", header, [[row.get(name, "") for name in header] for row in rows])
    return folder / "cohort.tsv"


def build(folder, rows, **settings):
    return Finished.open(atlas.build(write_rows(folder, rows), folder / "out", settings=settings, workers=1))


def image(finished, knot=0, channel="T2w", on=None):
    """A template's voxels, on another grid if one is given."""
    template = Image.of(finished.template(knot).channels[channel], finished.grid)
    return (template if on is None else resample(template, on, mode="cubic")).numpy()


def difference(a, b):
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))


def volume(finished, knot=0):
    return float(finished.template(knot).mask.sum() * finished.grid.voxel_volume)
