"""The mean of a quantitative channel in each structure, away from its partial-volume edge."""

import numpy as np
from scipy import ndimage

from atlas.analysis.scan.labels import Labelling, LabelSets
from atlas.geometry.image import Image
from atlas.geometry.transform import Transform
from atlas.groupwise.template import Patch
from atlas.ops.patches import PatchSampler
from atlas.registration.scan import PreparedScan

Means = dict[str, np.ndarray]  # by channel and structure; NaN where there is none

_INSIDE = 0.9  # a structure's probability, smoothed by one voxel, is above this from its second voxel inward
_LEAST_SEEN = 0.5  # of a structure's volume


def structure_means(labelling: Labelling, labels: LabelSets, scan: PreparedScan) -> Means:
    """Measure the scan's quantitative channels, each on its own voxels and in its own units."""
    names = [name for name in labelling.blend.atlas.model.quantitative if name in scan.channels]
    return {name: _means(labelling, labels, *scan.quantity(name)) for name in names}


def _means(labelling: Labelling, labels: LabelSets, image: Image, measured: Image) -> np.ndarray:
    model, ours, theirs = labelling.blend.atlas.model, labelling.blend.grid, image.grid
    values, usable = image.numpy().astype(float), measured.numpy() > 0
    sampler = PatchSampler(Transform().voxels(theirs, ours, image.data.device))
    width = [float(length > 1) for length in theirs.shape]

    def mean(patch: Patch | None) -> float:
        if patch is None:
            return np.nan
        first, chances = sampler.sample(patch.values, patch.start)
        box = tuple(map(slice, first, first + chances.shape))
        seen = float(chances[usable[box]].sum()) * theirs.voxel_volume
        if not seen > _LEAST_SEEN * float(patch.values.sum()) * ours.voxel_volume:
            return np.nan
        inside = usable[box] & (chances >= chances[usable[box]].max() / 2)
        depth = ndimage.gaussian_filter(chances, width, mode="constant")[inside]
        return float(values[box][inside][depth >= min(_INSIDE, np.median(depth))].mean())

    whole = None if model.anatomy == "region" else Patch((0, 0, 0), labelling.brain)
    patches = [whole if i is None else labels.get(name, {}).get(i) for name, i, _ in model.structures]
    return np.array(list(map(mean, patches)))
