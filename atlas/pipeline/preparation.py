"""The graph that reads the scans, and then mends those that differ in kind from the others."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from atlas.execution.deferred import defer, fetch, input_file
from atlas.execution.runner import Runner
from atlas.groupwise.survey import Summary, Surveyed, survey
from atlas.io.cohort import Cohort, Scan
from atlas.io.scans import read_scan
from atlas.registration import shading
from atlas.registration.mask_kind import MaskKinds
from atlas.registration.remasking import remasked
from atlas.registration.scan import PreparedScan

Shading = tuple[np.ndarray, float]  # as `evening.excess` gives it


@dataclass(frozen=True, eq=False)
class Prepared:
    """A placeholder for each scan of the cohort, and its summary as a value."""

    cohort: Cohort
    surveyed: list[Surveyed]
    summaries: list[Summary]

    @classmethod
    def read(cls, runner: Runner, cohort: Cohort, driver: str, quantitative: Sequence[str]) -> Self:
        surveyed = [_surveyed(scan, driver, quantitative) for scan in cohort.scans]
        return cls(cohort, surveyed, _summaries(runner, surveyed))

    @property
    def scans(self) -> list[PreparedScan]:
        return [each.scan for each in self.surveyed]

    def masked_alike(
        self, runner: Runner, ages: np.ndarray, weights: Callable[[float], np.ndarray]
    ) -> "Prepared":
        """`weights` says how much each scan counts at an age."""
        kinds, changed = MaskKinds.of([summary.mask_kind for summary in self.summaries]), {}
        for n, scan in enumerate(self.cohort.scans):
            if chosen := kinds.donors(n, ages, weights(ages[n])):
                remask = defer(_remasked, "Matching masks", label=f"scan {scan.id}", cost=10)
                changed[n] = remask(self.surveyed[n].scan, [self.surveyed[m].scan for m in chosen])
        return self._with(runner, changed)

    def evened(self, runner: Runner, shadings: Mapping[str, Mapping[int, Shading]]) -> "Prepared":
        """Without the `shadings`, which are given by channel and scan."""
        even, changed = defer(_evened, "Removing bias"), {}
        for n in sorted({n for shaded in shadings.values() for n in shaded}):
            own = {name: shaded[n] for name, shaded in shadings.items() if n in shaded}
            changed[n] = even(self.surveyed[n].scan, own)
        return self._with(runner, changed)

    def notes(self) -> Iterator[str]:
        """What was mended, as warnings for the user."""
        for scan, summary in zip(self.cohort.scans, self.summaries, strict=True):
            yield from (f"warning: scan {scan.id}: {note}" for note in summary.notes)

    def labels_in(self, columns: Iterable[str]) -> dict[str, set[int]]:
        """The labels that any scan has, for those of the columns that are label sets."""
        return {
            name: {label for summary in self.summaries for label in summary.label_volumes[name]}
            for name in columns
            if name in self.cohort.label_sets
        }

    def _with(self, runner: Runner, changed: dict[int, Surveyed]) -> "Prepared":
        summaries = dict(zip(changed, _summaries(runner, list(changed.values())), strict=True))
        return Prepared(
            self.cohort,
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


def _evened(scan: PreparedScan, shadings: Mapping[str, Shading]) -> Surveyed:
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
