"""A pair by FireANTs on the CPU, at the settings of its quickstart. It runs in an environment of its own.

    run_fireants.py pair THREADS OUT FIXED MOVING

It writes the whole transform as `0.whole.nii`, and the warped image.
"""

import sys
from pathlib import Path

import torch
from fireants.io import BatchedImages, Image
from fireants.registration.affine import AffineRegistration
from fireants.registration.greedy import GreedyRegistration
from fireants.registration.moments import MomentsRegistration

SCALES = [4, 2, 1]
SHARED = {"optimizer": "Adam", "cc_kernel_size": 5, "progress_bar": False}

if __name__ == "__main__":
    _, threads, folder, *paths = sys.argv[1:]
    torch.set_num_threads(int(threads))
    pair = [BatchedImages([Image.load_file(path, device="cpu")]) for path in paths]
    centres = MomentsRegistration(
        SCALES[0], *pair
    )  # the quickstart's images overlap already, and ours may not
    centres.optimize()
    start = centres.get_affine_init().detach()
    affine = AffineRegistration(SCALES, [200, 100, 50], *pair, optimizer_lr=3e-3, init_rigid=start, **SHARED)
    affine.optimize()
    start = affine.get_affine_matrix().detach()
    warp = GreedyRegistration(SCALES, [200, 100, 25], *pair, optimizer_lr=0.5, init_affine=start, **SHARED)
    warp.optimize()
    warp.save_as_ants_transforms(str(Path(folder) / "0.whole.nii"))
    warp.save_moved_images(warp.evaluate(*pair), str(Path(folder) / "warped.nii.gz"))
