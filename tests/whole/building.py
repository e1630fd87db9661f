"""Small builds from images in memory."""

import json
import re

import nibabel as nib
import numpy as np

import atlas
from atlas.geometry.image import Image, resample
from atlas.io.images.scans import read_scan
from atlas.io.images.volumes import write_image
from atlas.io.text.table import write_table
from atlas.phantom.brain import Brain
from atlas.phantom.imaging import grid_around, render
from atlas.pipeline.work.finished import Finished
from tests import flaws


def scan(brain=None, voxel_size=2.8, **options):
    """A table row's images: column → (array, grid)."""
    brain = brain or Brain(32)
    made = render(brain, options.pop("grid", None) or grid_around(brain, voxel_size), **options)
    return {name: (array, made.grid) for name, array in (made.images | {"dseg": made.labels}).items()}


def people(count, age=32, **options):
    return [scan(Brain(age, 1, seed), noise=0.01, seed=seed, **options) for seed in range(count)]


def roomy_scans(brains, voxel_size=2.4):
    """Masked rows, with room for a skull around each brain."""

    def roomy(brain):
        grid = grid_around(brain, voxel_size)
        return grid.region((-4, -4, -4), np.add(grid.shape, 8))

    return [flaws.masked(scan(b, grid=roomy(b), noise=0.01, seed=b.seed)) for b in brains]


def files(row):
    return {
        name: nib.Nifti1Image(array * 1.0 if array.dtype == bool else array, grid.affine)
        for name, (array, grid) in row.items()
    }


def prepared(row, **options):
    found = files(row)
    return read_scan({"T2w": found["T2w"]}, found.get("mask"), ignore=found.get("ignore"), **options)


def report_data(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    return json.loads(re.search(r'id="data"[^>]*>(.*?)</script>', page, re.S)[1])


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
