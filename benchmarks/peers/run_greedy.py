"""A pair or a template by greedy, as a command of its own so that it can be timed whole.

    run_greedy.py pair|template default|light THREADS OUT IMAGE...

For each moving image n it writes `n.mat`, `n.nii.gz` (the warp) and, for a pair, the inverse and the result.
"""

import sys
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from picsl_greedy import Greedy3D

SMOOTHING = {"default": "", "light": "-s 1.2vox 0.4vox"}
MATCH = "-m NCC 2x2x2 -n 100x50x10"
ROUNDS = 4
MARGIN = 5  # voxels


def greedy(command, **objects):
    """Run one command. Objects given as None are outputs, and are returned in order."""
    session = Greedy3D()
    session.execute(f"-threads {sys.argv[3]} -V 0 {command}", **objects)
    return [session[name] for name, value in objects.items() if value is None]


def affine(fixed, moving, matrix):
    greedy(f"-a -dof 12 -ia-image-centers -m NCC 2x2x2 -n 100x50x0 -i f m -o {matrix}", f=fixed, m=moving)


def reslice(fixed, moving, transforms):
    return greedy(f"-rf f -rm m r -r {transforms}", f=fixed, m=moving, r=None)[0]


def mean(images):
    result = sitk.GetImageFromArray(np.mean([sitk.GetArrayFromImage(image) for image in images], axis=0))
    result.CopyInformation(images[0])
    return result


def pair(images, smoothing, out):
    fixed, moving = images
    affine(fixed, moving, out / "0.mat")
    outputs = f"-o {out}/0.nii.gz -oinv {out}/inverse.nii.gz"
    greedy(f"{MATCH} {smoothing} -i f m -it {out}/0.mat {outputs}", f=fixed, m=moving)
    sitk.WriteImage(reslice(fixed, moving, f"{out}/0.nii.gz {out}/0.mat"), out / "warped.nii.gz")


def cropped(image):
    """To the brain and a margin. greedy's time goes with the fixed image's voxels, even the empty ones."""
    values = sitk.GetArrayFromImage(image).T
    brain = np.argwhere(values > 0.1 * values[values > 0].mean())
    first, stop = np.maximum(brain.min(0) - MARGIN, 0), np.minimum(brain.max(0) + MARGIN + 1, values.shape)
    return sitk.RegionOfInterest(image, (stop - first).tolist(), first.tolist())


def template(images, smoothing, out):
    """One affine round to the first image, then deformable rounds to the running mean."""
    first = cropped(images[0])
    for n, image in enumerate(images):
        affine(first, image, out / f"{n}.mat")
    target = cropped(mean([reslice(images[0], image, out / f"{n}.mat") for n, image in enumerate(images)]))
    for index in range(ROUNDS):
        warped = []
        for n, image in enumerate(images):
            warp = out / (f"{n}.nii.gz" if index == ROUNDS - 1 else "warp.nii")
            greedy(f"{MATCH} {smoothing} -i f m -it {out}/{n}.mat -o {warp}", f=target, m=image)
            warped.append(reslice(target, image, f"{warp} {out}/{n}.mat"))
        target = mean(warped)
    sitk.WriteImage(target, out / "template.nii.gz")


if __name__ == "__main__":
    job, setting, _, folder, *paths = sys.argv[1:]
    inputs = [sitk.ReadImage(path, sitk.sitkFloat32) for path in paths]
    {"pair": pair, "template": template}[job](inputs, SMOOTHING[setting], Path(folder))
