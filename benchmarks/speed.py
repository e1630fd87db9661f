"""Us beside greedy, ANTsPy and FireANTs, one whole command at a time, on the same cores.

    python -m benchmarks.speed FOLDER [PART]... [--tools NAME...]

The parts are one template each of `adults`, `mice` and `fetuses`; `adult-pairs`, `fetal-pairs` and
`held-out-fetal-pairs`; `workers` and `start-up`.
The tools take turns on each pair, so that a drift in the machine's speed meets all.
ANTsPy and FireANTs each need an environment of their own: name its interpreter in ANTS_PYTHON or
FIREANTS_PYTHON. FireANTs registers only the pairs. Every tool's transforms are
applied to the labels by SimpleITK, after the clock has stopped.
"""

import argparse
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import SimpleITK as sitk

import atlas
from benchmarks import scoring
from benchmarks.timing import ATLAS, Cost, run

TOOLS = ("atlas", "greedy-default", "greedy-light", "ants", "fireants")
PEERS = Path(__file__).parent / "peers"
FETAL_PAIRS = ((1, 4), (4, 8), (7, 10), (11, 14))  # rows from 0: weeks 22-25, 25-28, 27-30 and 31-34
HELD_OUT_FETAL_PAIRS = ((1, 5), (3, 7), (5, 8), (10, 13))  # weeks 22-25, 24-27, 25-28 and 30-33
HEADER = ["Tool", "Seconds", "Core-seconds", "Dice", "Folded voxels", "SD of log Jacobian", "Peak MB"]

Job = Callable[[str, Path], "Outcome"]  # of a tool, in a folder


def run_peer(tool: str, job: str, images: list[Path], out: Path) -> tuple[Cost, list[Path]]:
    """The cost, and for each moving image its whole transform as one ITK displacement file."""
    threads = len(os.sched_getaffinity(0))
    if tool in ("ants", "fireants"):
        command = [os.environ[f"{tool.upper()}_PYTHON"], PEERS / f"run_{tool}.py", job]
    else:
        command = [sys.executable, PEERS / "run_greedy.py", job, tool.removeprefix("greedy-")]
    out.mkdir(parents=True)
    cost = run([*command, threads, out, *images])
    return cost, [whole_transform(out, n) for n in range(len(images) if job == "template" else 1)]


def whole_transform(folder: Path, n: int) -> Path:
    if (folder / f"{n}.whole.nii").exists():
        return folder / f"{n}.whole.nii"
    if (folder / f"{n}.itk.mat").exists():
        affine = sitk.ReadTransform(folder / f"{n}.itk.mat")
    else:  # greedy writes a RAS matrix
        matrix = np.diag([-1, -1, 1, 1]) @ np.loadtxt(folder / f"{n}.mat") @ np.diag([-1, -1, 1, 1])
        affine = sitk.AffineTransform(matrix[:3, :3].ravel().tolist(), matrix[:3, 3].tolist())
    warp = sitk.ReadImage(folder / f"{n}.nii.gz", sitk.sitkVectorFloat64)
    grid = warp.GetSize(), warp.GetOrigin(), warp.GetSpacing(), warp.GetDirection()
    both = sitk.CompositeTransform([affine, sitk.DisplacementFieldTransform(warp)])
    sitk.WriteImage(
        sitk.TransformToDisplacementField(both, sitk.sitkVectorFloat64, *grid), folder / f"{n}.whole.nii"
    )
    return folder / f"{n}.whole.nii"


@dataclass(frozen=True)
class Outcome:
    cost: Cost
    dice: float
    fields: list[scoring.Regularity]


def row(tool: str, outcomes: list[Outcome]) -> list[object]:
    means = np.mean([(each.cost.seconds, each.cost.core_seconds, each.dice) for each in outcomes], axis=0)
    fields = [field for each in outcomes for field in each.fields]
    folded, spread = sum(field.folded for field in fields), np.mean([field.log_spread for field in fields])
    return [tool, *means, folded, spread, round(max(each.cost.memory for each in outcomes))]


def template(table: Callable[[], Path], channel: str, tool: str, out: Path) -> Outcome:
    scans = scoring.read_rows(table())
    if tool == "atlas":
        cost = run([*ATLAS, "build", table(), "--out", out, "--set", "age_column=none"])
        atlas.export(out, out / "fields", workers=1)
        fields = [out / "fields" / f"{scan['id']}_to-atlas.nii.gz" for scan in scans]
    else:
        cost, fields = run_peer(tool, "template", [scan[channel] for scan in scans], out)
    labels = [scoring.resample_labels(scan["dseg"], field) for scan, field in zip(scans, fields, strict=True)]
    regularity = [scoring.regularity(field, brain > 0) for field, brain in zip(fields, labels, strict=True)]
    return Outcome(cost, scoring.native_dice(labels, list(map(scoring.jacobian, fields))), regularity)


def pair(fixed: dict, moving: dict, channel: str, tool: str, out: Path) -> Outcome:
    images = [fixed[channel], moving[channel]]
    if tool == "atlas":
        cost, field = run([*ATLAS, "pair", *images, "--out", out]), out / "forward.nii.gz"
    else:
        cost, [field] = run_peer(tool, "pair", images, out)
    truth = scoring.read_array(fixed["dseg"])
    dice = scoring.dice(scoring.resample_labels(moving["dseg"], field), truth)
    return Outcome(cost, dice, [scoring.regularity(field, truth > 0)])


def comparisons() -> dict[str, list[Job]]:
    adults, fetal = scoring.read_rows("ixi/small.tsv"), scoring.read_rows("fetal-sba/cohort.tsv")

    def fetal_pairs(rows: tuple[tuple[int, int], ...]) -> list[Job]:
        return [partial(pair, fetal[older], fetal[younger], "T2w") for younger, older in rows]

    return {
        "adults": [partial(template, lambda: scoring.data_folder() / "ixi/small.tsv", "T1w")],
        "mice": [partial(template, lambda: scoring.data_folder() / "mice/wild.tsv", "T2w")],
        "fetuses": [partial(template, lambda: scoring.fetuses_folder() / "older.tsv", "T2w")],
        "adult-pairs": [partial(pair, *two, "T1w") for two in zip(adults[::2], adults[1::2], strict=True)],
        "fetal-pairs": fetal_pairs(FETAL_PAIRS),
        "held-out-fetal-pairs": fetal_pairs(HELD_OUT_FETAL_PAIRS),
    }


def compare(jobs: list[Job], tools: list[str], out: Path) -> None:
    outcomes: dict[str, list[Outcome]] = {tool: [] for tool in tools}
    for (n, job), tool in product(enumerate(jobs), tools):
        outcomes[tool].append(outcome := job(tool, out / tool / str(n)))
        print(f"{n} {tool}: {outcome.cost.seconds:.1f} s, Dice {outcome.dice:.4f}", file=sys.stderr)
    scoring.print_table(HEADER, (row(tool, outcomes[tool]) for tool in tools))


def workers(out: Path) -> None:
    build = [*ATLAS, "build", scoring.data_folder() / "ixi/cohort.tsv", "--set", "age_unit=years"]
    one, two = (run([*build, "--out", out / str(n), "--workers", n]) for n in (1, 2))
    rows = [[n, c.seconds, c.core_seconds, one.seconds / c.seconds] for n, c in ((1, one), (2, two))]
    scoring.print_table(["Workers", "Seconds", "Core-seconds", "Speed-up"], rows)


def start_up(out: Path) -> None:
    table = scoring.data_folder() / "ixi/small.tsv"
    build = [*ATLAS, "build", table, "--set", "age_column=none", "--out"]
    cold, warm = (
        run([*build, out / name], NUMBA_CACHE_DIR=str(out / "kernels")) for name in ("cold", "warm")
    )
    rows = [
        ["atlas --help", run([*ATLAS, "--help"]).seconds],
        ["atlas check", run([*ATLAS, "check", table]).seconds],
        ["Compiling the kernels, once", cold.seconds - warm.seconds],
    ]
    scoring.print_table(["", "Seconds"], rows)


OURS = {"workers": workers, "start-up": start_up}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="a new folder to work in")
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--tools", nargs="+", choices=TOOLS, default=TOOLS[:3])
    parser.add_argument("--most", type=int, help="the number of pairs to register in each part")
    parser.add_argument("--repeats", type=int, default=1, help="how often the tools take turns on each job")
    options, jobs = parser.parse_args(), comparisons()
    if unknown := set(options.parts) - {*jobs, *OURS}:
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    options.folder.mkdir(parents=True)
    for part in (
        ("adults", "adult-pairs") if "atlas" in options.tools else ()
    ):  # so that no timed run compiles
        jobs[part][0]("atlas", options.folder / "warm-up" / part)
    for part in options.parts or [*jobs, *OURS]:
        print(f"\n{part}\n", flush=True)
        if part in OURS:
            OURS[part](options.folder / part)
        else:
            tools = [tool for tool in options.tools if tool != "fireants" or part.endswith("pairs")]
            compare(jobs[part][: options.most] * options.repeats, tools, options.folder / part)


if __name__ == "__main__":
    main()
