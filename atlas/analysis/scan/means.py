"""The mean of a quantitative channel in each structure, away from its partial-volume edge."""

import numpy as np
from scipy import ndimage

from atlas.analysis.scan.labels import Labelling, LabelSets
from atlas.geometry.transform import Transform
from atlas.groupwise.template import Patch
from atlas.ops.patches import PatchSampler
from atlas.registration.scan import Channel, PreparedScan, mask_on

Means = dict[str, np.ndarray]  # by channel and structure; NaN where there is none

_INSIDE = 0.9  # a structure's probability, smoothed by one voxel, is above this from its second voxel inward
_LEAST_SEEN = 0.5  # of a structure's volume


def structure_means(labelling: Labelling, labels: LabelSets, scan: PreparedScan) -> Means:
    """Measure the scan's quantitative channels, each on its own voxels and in its own units."""
    names = [name for name in labelling.blend.atlas.model.quantitative if name in scan.channels]
    return {name: _means(labelling, labels, scan.channels[name]) for name in names}


def _means(labelling: Labelling, labels: LabelSets, channel: Channel) -> np.ndarray:
    model, ours, theirs = labelling.blend.atlas.model, labelling.blend.grid, channel.image.grid
    values = channel.image.numpy().astype(float) * channel.level + channel.offset
    usable = mask_on(labelling.scan.mask, theirs)
    if 2 * np.count_nonzero(values[usable]) > usable.sum():  # then 0 marks where the map was not fitted
        usable = usable & (values != 0)
    if channel.unknown is not None:
        usable = usable & (channel.unknown.numpy() < 0.5)
    sampler = PatchSampler(Transform().voxels(theirs, ours, channel.image.data.device))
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
