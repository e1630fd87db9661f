"""The task graph that reads the scans, and repairs each by comparison with others of similar age."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from atlas.analysis.model import Anatomy
from atlas.execution.deferred import defer, extracted, fetch, input_file
from atlas.execution.runner import Runner
from atlas.execution.tasks import hash_inputs
from atlas.groupwise.frame import choose_seed
from atlas.groupwise.survey import Summary, Surveyed, survey
from atlas.io.cohort.model import Cohort, Scan
from atlas.io.images.scans import read_scan
from atlas.io.images.spaces import drawn_on
from atlas.pipeline.reconciling import PeerGraph
from atlas.preprocess.outline import Disagreement
from atlas.preprocess.settings import PreprocessSettings
from atlas.recipe.model import Recipe
from atlas.registration.scan import PreparedScan

_MOST_CUT = 0.25  # of the anatomy's surface: half a ball has that much, and a head with its neck about 0.1


@dataclass(frozen=True, eq=False)
class Prepared:
    """The prepared cohort: a placeholder for each scan, and each scan's computed summary."""

    cohort: Cohort
    surveyed: list[Surveyed]
    summaries: list[Summary]
    disagreements: Sequence[Disagreement] = ()  # of outlines after any repair, if the scans were compared

    @classmethod
    def of(cls, runner: Runner, cohort: Cohort, recipe: Recipe, driver: str, ages: np.ndarray) -> "Prepared":
        """Read the scans and apply the repairs that the recipe allows."""
        hash_inputs(path for scan in cohort.scans for path in scan.files.values())
        prepared = cls._read(
            runner, cohort, recipe, driver, None if recipe.anatomy == "brain" else recipe.anatomy
        )
        if recipe.anatomy is None and np.median([each.cut for each in prepared.summaries]) > _MOST_CUT:
            prepared = cls._read(runner, cohort, recipe, driver, "region")
        elif recipe.anatomy == "brain" and prepared.anatomy == "head":
            prepared = cls._read(runner, cohort, recipe, driver, "brain")
        settings = recipe.preprocess
        if len(ages) < 2:
            return prepared
        names, search = [f"scan {scan.id}" for scan in cohort.scans], recipe.registration.pose == "search"
        changed, disagreements = PeerGraph(
            runner,
            prepared.surveyed,
            names,
            ages,
            driver,
            prepared._candidates(),
            prepared.seed(ages),
            settings,
            search,
        ).reconciled()
        read = [changed.get(n, old) for n, old in enumerate(prepared.surveyed)]
        return cls(cohort, read, _summaries(runner, read), disagreements)

    @property
    def scans(self) -> list[PreparedScan]:
        return [each.scan for each in self.surveyed]

    @property
    def anatomy(self) -> Anatomy:
        if self.summaries[0].is_region:
            return "region"
        return "head" if all(summary.is_head for summary in self.summaries) else "brain"

    def seed(self, ages: np.ndarray) -> int:
        """Return the index of the scan that is the first target of affine registration."""
        candidates = self._candidates()
        return candidates[
            choose_seed(ages[candidates], np.array([self.summaries[n].signature for n in candidates]))
        ]

    def notes(self) -> Iterator[str]:
        """Yield a warning for each repair that was made."""
        for scan, summary in zip(self.cohort.scans, self.summaries, strict=True):
            yield from (f"warning: scan {scan.id}: {note}" for note in summary.notes)

    def disagreement(self, scan: int) -> Disagreement:
        """Return what is still wrong with a scan's outline after the repairs."""
        return self.disagreements[scan] if self.disagreements else Disagreement()

    def labels_in(self, columns: Iterable[str]) -> dict[str, set[int]]:
        """Return the label values that occur in the cohort, for each of `columns` that is a label set."""
        return {
            name: {label for summary in self.summaries for label in summary.label_volumes[name]}
            for name in columns
            if name in self.cohort.label_sets
        }

    @classmethod
    def _read(
        cls, runner: Runner, cohort: Cohort, recipe: Recipe, driver: str, anatomy: Anatomy | None
    ) -> Self:
        read = [surveyed(scan, recipe, cohort.channels, driver, anatomy) for scan in cohort.scans]
        return cls(cohort, read, _summaries(runner, read))

    def _candidates(self) -> list[int]:
        """Return the scans that may serve as seed or peer: the brains, or all scans if all are heads."""
        brains = [n for n, summary in enumerate(self.summaries) if not summary.is_head]
        return brains or list(range(len(self.summaries)))


def _summaries(runner: Runner, read: Sequence[Surveyed]) -> list[Summary]:
    """Fetch the summaries.

    Each is stored apart from its scan, so a repaired scan need not be stored twice.
    """
    return fetch(runner, [extracted(each.summary, Summary, "Reading scans", keep=True) for each in read])


def surveyed(
    scan: Scan, recipe: Recipe, channels: tuple[str, ...], driver: str, anatomy: Anatomy | None
) -> Surveyed:
    """Return a placeholder for a scan, as it is read. Without `anatomy`, a head is told from a brain."""
    paths = {name: scan.images[name] for name in sorted(scan.images, key=lambda n: n != driver)}
    images = {name: input_file(path) for name, path in paths.items()}
    # It goes by the files' names, which are no part of a task's key.
    homes = drawn_on(paths, {"mask": scan.mask, "ignore": scan.ignore, **scan.labels})
    labels = {name: input_file(path) for name, path in scan.labels.items()}
    read = defer(_read, "Reading scans", label=f"scan {scan.id}")
    return read(
        images,
        scan.mask and input_file(scan.mask),
        labels,
        scan.background,
        scan.ignore and input_file(scan.ignore),
        recipe.template.quantitative(channels),
        recipe.preprocess,
        anatomy,
        homes,
    )


def _read(
    images: Mapping[str, Path],
    mask: Path | None,
    labels: Mapping[str, Path],
    background: Mapping[str, Sequence[int]],
    ignore: Path | None,
    quantitative: Sequence[str],
    settings: PreprocessSettings,
    anatomy: Anatomy | None,
    homes: Mapping[str, str],
) -> Surveyed:
    is_region = anatomy == "region"
    scan = read_scan(images, mask, labels, background, ignore, quantitative, settings, is_region, homes)
    return survey(scan if anatomy is None else replace(scan, is_head=anatomy == "head"))
