"""The graph that reads the scans, and then mends those that differ in kind from the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from atlas.execution.deferred import defer, fetch, input_file
from atlas.execution.runner import Runner
from atlas.groupwise.survey import Summary, Surveyed, survey
from atlas.io.cohort import Scan
from atlas.io.scans import read_scan
from atlas.pipeline.planning.plan import Plan
from atlas.registration import shading
from atlas.registration.mask_kind import donors
from atlas.registration.remasking import remasked
from atlas.registration.scan import PreparedScan

Shadings = Mapping[str, tuple[np.ndarray, float]]  # by channel, as `evening.excess` gives them


@dataclass(frozen=True, eq=False)
class Prepared:
    """A placeholder for each scan of the cohort, and its summary as a value."""

    surveyed: list[Surveyed]
    summaries: list[Summary]

    @classmethod
    def read(cls, runner: Runner, plan: Plan) -> Self:
        quantitative = plan.recipe.template.quantitative(plan.cohort.channels)
        surveyed = [_surveyed(scan, next(iter(plan.drivers)), quantitative) for scan in plan.cohort.scans]
        return cls(surveyed, _summaries(runner, surveyed))

    @property
    def scans(self) -> list[PreparedScan]:
        return [each.scan for each in self.surveyed]

    def masked_alike(self, runner: Runner, plan: Plan) -> "Prepared":
        kinds, ages, changed = [summary.mask_kind for summary in self.summaries], plan.kernel.ages, {}
        for n, scan in enumerate(plan.cohort.scans):
            if chosen := donors(kinds, n, ages, plan.kernel.weights(ages[n])):
                remask = defer(_remasked, "Matching masks", label=f"scan {scan.id}", cost=10)
                changed[n] = remask(self.surveyed[n].scan, [self.surveyed[m].scan for m in chosen])
        return self._with(runner, changed)

    def evened(self, runner: Runner, shadings: Mapping[int, Shadings]) -> "Prepared":
        even = defer(_evened, "Removing bias")
        return self._with(runner, {n: even(self.surveyed[n].scan, own) for n, own in shadings.items()})

    def _with(self, runner: Runner, changed: dict[int, Surveyed]) -> "Prepared":
        summaries = dict(zip(changed, _summaries(runner, list(changed.values())), strict=True))
        return Prepared(
            [changed.get(n, old) for n, old in enumerate(self.surveyed)],
            [summaries.get(n, old) for n, old in enumerate(self.summaries)],
        )


def _summaries(runner: Runner, surveyed: Sequence[Surveyed]) -> list[Summary]:
    """Each is kept by itself, so that a scan which is mended later need not be stored twice."""
    return fetch(
        runner, [defer(_same, "Reading scans", keep=True, cost=0)(each.summary) for each in surveyed]
    )


def _same(summary: Summary) -> Summary:
    return summary


def _remasked(scan: PreparedScan, others: Sequence[PreparedScan]) -> Surveyed:
    return survey(remasked(scan, others))


def _evened(scan: PreparedScan, shadings: Shadings) -> Surveyed:
    for name, (form, fold) in shadings.items():
        scan = shading.removed(scan, name, form, fold)
    return survey(scan)


def _surveyed(scan: Scan, driver: str, quantitative: Sequence[str]) -> Surveyed:
    images = {name: input_file(scan.images[name]) for name in sorted(scan.images, key=lambda n: n != driver)}
    labels = {name: input_file(path) for name, path in scan.labels.items()}
    read = defer(_read, "Reading scans", label=f"scan {scan.id}", io=True)
    return read(
        images,
        scan.mask and input_file(scan.mask),
        labels,
        scan.background,
        scan.ignore and input_file(scan.ignore),
        quantitative,
    )


def _read(
    images: Mapping[str, Path],
    mask: Path | None,
    labels: Mapping[str, Path],
    background: Mapping[str, Sequence[int]],
    ignore: Path | None,
    quantitative: Sequence[str],
) -> Surveyed:
    return survey(read_scan(images, mask, labels, background, ignore, quantitative))
