"""What a GPU gains, on phantoms: for each fused kernel, for one registration, and for a whole build.

    python -m benchmarks.gpu [--voxel-size 0.5] [--scans 12] [--workers N]

It needs no data. Each table is printed as soon as it is known, and the run is stopped after eight minutes.
"""

import argparse
import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

import atlas
from atlas.execution.allocator import keep_freed_memory
from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.ops import agreement, backend, gpu, sampling, sums
from atlas.ops.labels import Ballot, Votes
from atlas.ops.precision import full_float32
from atlas.phantom.brain import Brain
from atlas.phantom.cohort import write_cohort
from atlas.phantom.imaging import grid_around, render
from atlas.registration.intensity import normalise
from atlas.registration.pair import Pair
from atlas.registration.register import deform
from atlas.registration.settings import Settings
from benchmarks.scoring import print_table

CUDA, LIMIT, LABELS = torch.device("cuda", 0), 8 * 60, 87
REGISTRATION, BUILD = Settings(), {"ages": [34, 36, 38]}
BATCH = 20  # launches in one timing, so that the wait for the last one counts for little


def seconds(call: Callable[[], object], batch: int = 1) -> float:
    torch.cuda.synchronize()
    start = time.perf_counter()
    for _ in range(batch):
        call()
    torch.cuda.synchronize()
    return (time.perf_counter() - start) / batch


def phantoms(voxel_size: float) -> tuple[Pair, Tensor]:
    """Two individuals of 38 weeks on one grid, and the second one's labels."""
    brains = [Brain(38, variation=1, seed=seed, sulci=1) for seed in (1, 2)]
    grid = grid_around(brains[0], voxel_size)
    scans = [render(brain, grid, labels=LABELS, partial_volume=False) for brain in brains]
    fixed, moving = (Image.of(normalise(scan.images["T2w"], scan.mask > 0).data, grid).data for scan in scans)
    return Pair(fixed[..., None], moving[..., None], grid), Image.of(scans[1].labels, grid).data


def on_gpu(pair: Pair) -> Pair:
    return replace(pair, fixed=pair.fixed.to(CUDA), moving=pair.moving.to(CUDA))


def time_registration(pair: Pair) -> Field:
    """Print the time of a registration in each of three ways. Return the velocity from the fused kernels."""
    found, times, there = {}, {}, on_gpu(pair)
    ways = {"One core": (pair, False), "GPU, plain torch": (there, False), "GPU, fused": (there, True)}
    for way, (images, fused) in ways.items():

        def register(images: Pair = images, way: str = way) -> None:
            found[way] = deform(replace(images), REGISTRATION)  # a copy, without the cached pyramid

        with patch.object(backend, "FUSED", fused):
            times[way] = min(seconds(register) for _ in range(2))  # the first run compiles and fills caches
    reference = found["One core"].vectors
    gaps = {way: float((own.vectors.cpu() - reference).norm(dim=-1).mean()) for way, own in found.items()}
    print_table(
        [
            f"Registration of {pair.fixed.numel():,} voxels",
            "s",
            "Times the fused one's",
            "From one core's (mm)",
        ],
        ([way, f"{s:.3f}", f"{s / times['GPU, fused']:.1f}", f"{gaps[way]:.4f}"] for way, s in times.items()),
    )
    return found["GPU, fused"]


def jobs(pair: Pair, labels: Tensor, velocity: Field) -> Iterator[tuple[str, Callable[[], object]]]:
    grid, image = pair.grid, Image(pair.moving[..., 0], pair.grid)
    transform, values = Transform(displacement=field.exp(velocity)), range(1, LABELS + 1)
    points, weight = transform.voxels(grid, grid, CUDA), torch.ones_like(image.data)
    totals = [torch.zeros_like(weight) for _ in range(3)]
    yield "Registration", lambda: deform(pair, Settings(iterations=(1,)))
    yield "Linear resampling", lambda: resample(image, grid, transform)
    yield "Cubic resampling", lambda: resample(image, grid, transform, "cubic")
    yield "Affine map", lambda: sampling.inside(Transform().voxels(grid, grid, CUDA), grid.shape)
    yield "Weighted sums", lambda: sums.add_moments(image.data, weight, totals)
    yield "Label votes", lambda: Votes(values, grid.shape, CUDA).add(Ballot(labels, values), points, weight)


def size(arguments: tuple) -> int:
    """The bytes of a launch. Each tensor counts once, even if it is both read and written."""
    return sum({id(value): value.nbytes for value in arguments if isinstance(value, Tensor)}.values())


def time_kernels(pair: Pair, labels: Tensor, velocity: Field) -> None:
    """Record the launches of some jobs, and repeat each kernel's largest."""
    source = torch.ones((*pair.grid.shape, 8), device=CUDA)  # at 0.5 mm, far more than any card's cache
    timed = [("Copy", "", 2 * source.nbytes, partial(torch.empty_like(source).copy_, source))]
    for job, call in jobs(pair, labels, velocity):
        with patch.object(gpu, "run", wraps=gpu.run) as recorder:
            call()
        launches = sorted((launch.args for launch in recorder.call_args_list), key=size)
        largest = {launch[0]: launch for launch in launches}
        timed += [(job, name, size(own), partial(gpu.run, *own)) for name, own in sorted(largest.items())]
    rates = [n / seconds(call, BATCH) for _, _, n, call in timed for _ in range(2)][1::2]  # once warm
    print_table(
        ["Job", "Kernel", "MB", "GB/s", "Of a copy's"],
        (
            [job, name, f"{n / 1e6:.1f}", f"{rate / 1e9:.0f}", f"{rate / rates[0]:.0%}"]
            for (job, name, n, _), rate in zip(timed, rates, strict=True)
        ),
    )


def time_builds(folder: Path, scans: int, voxel_size: float, workers: int | None) -> None:
    """Print the time of a whole build on each device, after a small one that compiles the CPU's kernels."""
    ages, times = np.linspace(34, 38, scans).tolist(), {}
    options = {"labels": LABELS, "sulci": 1, "partial_volume": False}
    small = write_cohort(folder / "small", ages[:: scans - 1], voxel_size=max(voxel_size, 2), **options).table
    table = write_cohort(folder / "cohort", ages, voxel_size=voxel_size, **options).table
    build = partial(atlas.build, settings=BUILD, workers=workers)
    build(small, folder / "first", device="cpu")
    for device in ("cuda", "cpu"):
        times[device] = seconds(partial(build, table, folder / device, device=device))
        print(f"The build with --device {device} took {times[device]:.1f} s.", file=sys.stderr)
    print_table(
        [f"Build of {scans} scans", "s", "Times the GPU's"],
        ([f"--device {device}", f"{s:.1f}", f"{s / times['cuda']:.2f}"] for device, s in times.items()),
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--voxel-size", type=float, default=0.5)
    parser.add_argument("--scans", type=int, default=12)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args(arguments)
    if options.scans < 2:
        parser.error("a build needs at least two scans")
    if not torch.cuda.is_available():
        sys.exit("This benchmark needs a CUDA device.")
    with full_float32():
        if reason := agreement.choose_kernels(CUDA):
            sys.exit(reason)
        versions = f"torch {torch.__version__}, Triton {import_module('triton').__version__}"
        print(f"{torch.cuda.get_device_name()}, {os.cpu_count()} cores, {versions}")
        pair, labels = phantoms(options.voxel_size)
        velocity = time_registration(pair)
        time_kernels(on_gpu(pair), labels.to(CUDA), velocity)
    torch.cuda.empty_cache()  # for the workers
    with tempfile.TemporaryDirectory() as folder:
        time_builds(Path(folder), options.scans, options.voxel_size, options.workers)


if __name__ == "__main__":
    signal.signal(signal.SIGALRM, lambda *_: sys.exit("Stopped after eight minutes. Try fewer --scans."))
    signal.alarm(LIMIT - 10)  # start-up and clearing up take the rest
    sys.stdout.reconfigure(line_buffering=True)
    keep_freed_memory()
    torch.set_num_threads(1)
    main()
