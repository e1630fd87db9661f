"""Phantoms whose labels have sides, built through the command line and read back with nibabel."""

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

from atlas.cli.main import app
from atlas.geometry import affine
from atlas.io.text.table import write_table
from atlas.phantom.anatomy import CORTEX, DEEP_GREY, TISSUES, VENTRICLES, WHITE
from atlas.phantom.brain import Brain
from atlas.phantom.imaging import grid_around
from tests.shapes import points
from tests.whole.building import scan, write_rows

SIDED, RIGHT = (CORTEX, WHITE, VENTRICLES, DEEP_GREY), 10  # a right label is its left one plus `RIGHT`
NAMES = TISSUES | {
    label + shift: f"{side} {TISSUES[label]}"
    for label in SIDED
    for side, shift in (("Left", 0), ("Right", RIGHT))
}


def pose(degrees, shift=0.0):
    """A turn about x, then y, then z."""
    return affine.from_parts(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), shift)


def sided(brain):
    """A table row, on an oblique grid with uneven voxels."""
    grid = grid_around(brain, (2.6, 2.8, 3.0), axes=pose((10, 25, -15 + brain.seed))[:3, :3])
    row = scan(brain, grid=grid, noise=0.01, seed=brain.seed)
    labels = row["dseg"][0]
    labels[np.isin(labels, SIDED) & (brain.to_canonical(points(grid))[..., 0] > 0)] += RIGHT
    return row


def opposites(placed, age=32, seed=0):
    """Two people whose mean is the true brain, which is symmetric."""
    return [sided(Brain(age, variation, seed, placed)) for variation in (1, -1)]


def write(folder, rows, names=NAMES):
    table = write_rows(folder, rows)
    write_table(folder / "labels.tsv", ["index", "name"], names.items())
    return table


def run(table, out, *settings, status=0):
    """What `atlas build` says."""
    options = [f"--set={setting}" for setting in ("rounds=2", *settings)]
    result = CliRunner().invoke(app, ["build", str(table), "--out", str(out), "--workers=1", *options])
    assert result.exit_code == status, result.output
    return " ".join(result.stderr.split())


def released(folder, kind, age=None):
    (path,) = folder.glob(f"**/tpl-*{f'cohort-{age}' if age else ''}_{kind}.nii.gz")
    return nib.load(path)


def centroid(labels, values):
    return nib.affines.apply_affine(labels.affine, np.argwhere(np.isin(labels.dataobj, values)).mean(0))


def rightward(labels):
    """The unit vector from the left hemisphere to the right one."""
    across = centroid(labels, np.add(SIDED, RIGHT)) - centroid(labels, SIDED)
    return across / np.linalg.norm(across)


def angle(a, b):
    return np.degrees(np.arccos(min(1, np.dot(a, b))))
