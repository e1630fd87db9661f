"""Fixtures that many tests share. Treat what they return as read-only: copy a folder before changing it."""

import os
from pathlib import Path

import pytest

import atlas

AGES = [30, 30.4, 31.2, 32, 32.7, 33.5, 34, 34.6, 35.4, 36]
KNOTS = [30, 32, 34, 36]
SETTINGS = {"name": "phantom", "ages": KNOTS, "rounds": 3}


@pytest.fixture(scope="session")
def data():
    """The folder of real images."""
    return Path(os.environ["ATLAS_DATA"])


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """Ten small phantom scans of 30 to 36 weeks with two channels, each on an oblique grid of its own."""
    from atlas.phantom.cohort import write_cohort

    folder = tmp_path_factory.mktemp("cohort")
    return write_cohort(folder, AGES, voxel_size=(2.4, 2.6, 2.9), oblique=True, channels=("T2w", "T1w"))


@pytest.fixture(scope="session")
def built(cohort, tmp_path_factory):
    """The output folder of their atlas, with templates at `KNOTS`."""
    return atlas.build(cohort.table, tmp_path_factory.mktemp("built"), settings=SETTINGS, workers=1)
