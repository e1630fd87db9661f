import numpy as np

from atlas.geometry.image import label_volumes, resample
from atlas.phantom.anatomy import VENTRICLES
from atlas.phantom.brain import Brain
from atlas.registration.register import register
from atlas.registration.scan import PreparedScan
from atlas.registration.settings import Settings
from tests.shapes import picture


def test_enlarged_ventricles_are_carried_at_their_volume():
    template, labels = picture(Brain(30), 1.4)
    errors = []
    for seed, size in enumerate((2, 3, 4)):
        image, truth = picture(Brain(30, 1.0, seed, ventricles=size), 1.4, noise=0.02, bias=0.05, seed=seed)
        found = register(PreparedScan.of(template), PreparedScan.of(image), Settings())
        carried = resample(labels, truth.grid, found.inverse(), "nearest")
        errors.append(label_volumes(carried)[VENTRICLES] / label_volumes(truth)[VENTRICLES] - 1)
    assert np.abs(errors).mean() < 0.08
