"""`atlas label`: a copy of an atlas with labels from drawn maps or from another atlas."""

import json
import math
import os
import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from atlas.analysis.model import Label, Model
from atlas.analysis.relabelling import indicators, refinement_for
from atlas.commands.frames import Table, as_path
from atlas.commands.ownership import Outputs
from atlas.errors import Finding, InputError
from atlas.execution.cluster import open_runner
from atlas.execution.deferred import defer, fetch
from atlas.execution.device import falls_back_to_cpu
from atlas.execution.progress import Progress
from atlas.execution.runner import Runner
from atlas.io.cohort.label_names import names_of_maps
from atlas.io.files import atomic
from atlas.io.images.headers import Source
from atlas.io.text.strings import listing
from atlas.pipeline import borrowing, label_norms, labelling
from atlas.pipeline.labelling import Given
from atlas.pipeline.planning.drawings import Drawing, listed_maps, read_drawings
from atlas.pipeline.planning.footprint import worker_memory
from atlas.pipeline.release_preview import PAGE, write_page
from atlas.pipeline.work.finished import Finished
from atlas.release import layout
from atlas.release.documents import write_documents
from atlas.release.outputs import json_bytes, output_folder
from atlas.release.reader import Release
from atlas.release.readme import methods_of
from atlas.release.staging import make_readable, staged

_ORIGIN = "origin.json"  # names the build whose scans give the norms, for the next correction
_POOR = 0.35  # the local correlation below which two templates are not taken to match


@dataclass(frozen=True, eq=False)
class _Labels:
    """A label set, and all that the release says of it."""

    given: Given
    names: Mapping[int, str]  # of every label; empty where it has none
    renewed: Collection[int]  # the labels whose volumes may change
    credit: str
    references: tuple[str, ...] = ()


@falls_back_to_cpu
def label(
    atlas: Path | str,
    source: "Source | Table",
    out: Path | str,
    *,
    age: float | str | None = None,
    name: str = "dseg",
    names: Path | str | Mapping[int, str] | None = None,
    workers: int | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> Path:
    """Copy an atlas, and give it labels at every age: from drawn maps, or from another atlas.

    - `atlas`: A release's folder, or the output folder of `build`, `import_atlas` or `label`. If the build's
      work folder is still there, its scans give the new labels their norms.
    - `source`: A label map that was drawn on the template at `age` (a path or a nibabel image), a table of
      such maps with the columns `age` and `dseg`, or another atlas.
    - `out`: The folder to write into.
    - `age`: The age of the drawn map. With another atlas, the one age at which to register the two.
    - `name`: The label set to write. If the atlas has it, a drawn map is a correction: only the voxels that
      were changed are carried to the other ages. Another atlas's labels replace it.
    - `names`: The labels' names: a table with the columns `index` and `name`, a colour table of FreeSurfer or
      ITK-SNAP, or a dictionary.
    - `workers`: The number of worker processes. By default, as many as cores and memory allow.
    - `device`: "cpu", "cuda" (an NVIDIA GPU), or "auto", which uses a GPU if a suitable one is found.
    - `progress`: An object that is told of progress and warnings. By default warnings go to Python's.

    Returns the folder `out`. It holds the new atlas in `release/`, and its pictures in `report.html`. After
    another atlas, `transforms/` holds the fields between the two. The original is not changed.
    """
    progress, release, name = progress or Progress(), Release.open(atlas), _set_name(name)
    model, inputs = release.model, list[object]([names])
    other = (
        Release.open(Path(source))
        if isinstance(source, str | os.PathLike) and Path(source).is_dir()
        else None
    )
    if other:
        other.require_unedited()
        release.require_unedited()
        ages, channel = (
            borrowing.shared_ages(model, other.model, age),
            borrowing.shared_channel(model, other.model),
        )
        theirs = _set_of(other.model, name)
        if len(other.model.grid.axes) != len(model.grid.axes):
            raise InputError(f"The source is {len(other.model.grid.axes)}D, but the atlas is not.")
        knots = [k for k, knot in enumerate(other.model.knots) if theirs in knot.label_sets]
        named = _names(names, [other.path(k, layout.label_map(theirs)) for k in knots], progress)
    else:
        with as_path(source) as given:
            ages, maps = {}, listed_maps(release, given, age, name)
        release.require_unedited([*maps.values(), names])
        drawings, inputs = read_drawings(release, maps, name), [names, source, *maps.values()]
        named = _names(names, list(maps.values()), progress)
    folder = output_folder(out, release.root)
    if any(each and (folder / "release").resolve() == each.root.resolve() for each in (release, other)):
        raise InputError(
            f"{folder} holds an atlas that this run reads, and that stays as it is. Choose another --out."
        )
    fields = [f"{borrowing.folder_of(own, model)}/{field}" for own in ages for field in borrowing.FIELDS]
    outputs, finished = Outputs("label", folder, [PAGE, _ORIGIN, *fields], inputs), _build_of(release)
    outputs.check_with_release()
    labels = None if other else _drawn(drawings, model, name, named)
    scans = len(finished.cohort.scans) if finished else 0
    with (
        open_runner(
            None,
            workers=workers,
            device=device if other else "cpu",
            worker_memory=worker_memory(model.shape, [model.grid]),
            core_seconds=math.prod(model.shape) * 1e-7 * (len(model.knots) + scans + 10 * len(ages)),
            modules=[__name__],
            progress=progress,
        ) as runner,
        outputs.writing(),
    ):
        if other:
            progress.phase("Registering the templates", 0.6)
            labels = _borrowed(runner, release, other, channel, (theirs, name), ages, folder, progress)
        assert labels
        labels = replace(labels, names={index: named.get(index, own) for index, own in labels.names.items()})
        _publish(runner, release, labels, finished, folder, progress)
        if finished:
            with atomic(folder / _ORIGIN) as temporary:
                place = (
                    os.path.relpath(finished.folder, folder)
                    if finished.folder.drive == folder.drive
                    else finished.folder
                )
                temporary.write_bytes(
                    json_bytes({"format_version": 1, "build": str(place), "key": finished.key})
                )
    return folder


def _set_name(name: str) -> str:
    if not (match := re.fullmatch(r"dseg|(?:dseg_)?([A-Za-z0-9]+)", name)):
        raise InputError(
            f"`{name}` cannot name a label set. Use only letters and digits, as in --name lobes."
        )
    return f"dseg_{match[1]}" if match[1] else "dseg"


def _names(
    given: Path | str | Mapping[int, str] | None, maps: Sequence[Source], progress: Progress
) -> Mapping[int, str]:
    if not isinstance(given, Mapping):
        findings: list[Finding] = []
        named = names_of_maps(Path(given), maps, findings) if given else {}
        for finding in findings:
            progress.note(f"{finding.severity}: {finding.message}")
        return named
    if wrong := [str(key) for key in given if not str(key).isdecimal()]:
        raise InputError(f"The keys of `names` are the labels' numbers, not {listing(wrong)}.")
    return {int(key): text for key, text in given.items()}


def _set_of(model: Model, name: str) -> str:
    """The source's set of that name, or else its main or only one."""
    if found := [
        own for own in (name, "dseg", *list(model.labels) * (len(model.labels) == 1)) if own in model.labels
    ]:
        return found[0]
    if not model.labels:
        raise InputError(f"The source, {model.name}, has no labels. Import it with its label maps.")
    raise InputError(f"The source has the label sets {listing(model.labels)}. Choose one with --name.")


def _build_of(release: Release) -> Finished | None:
    """The finished build that the release's templates come from, if it is still at hand."""
    folder, key, model = release.root.parent, None, release.model
    with suppress(OSError, ValueError, LookupError):
        origin = json.loads((folder / _ORIGIN).read_bytes())
        folder, key = (folder / origin["build"]).resolve(), origin["key"]
    with suppress(InputError):
        finished = Finished.open(folder)
        same = np.array_equal(finished.growth.log_stretches, release.growth.log_stretches)
        if (
            same
            and key in (None, finished.key)
            and finished.grid.matches(model.grid)
            and finished.is_deformable
        ):
            return finished
    return None


def _drawn(drawings: Mapping[float, Drawing], model: Model, name: str, named: Mapping[int, str]) -> _Labels:
    ages = f" at {listing([f'{age:g}' for age in drawings], 99)} {model.age_unit}" * bool(model.age_unit)
    if name not in model.labels:
        patches = {age: indicators(own.labels) for age, own in drawings.items()}
        names = {index: "" for own in patches.values() for index in own}
        return _Labels(Given(name, patches), names, names, f"They were drawn on the template{ages}.")
    patches, renewed = {}, set[int]()
    names = {label.index: label.name for label in model.labels[name]}
    for age, own in drawings.items():
        if own.before is None:
            raise InputError(f"The atlas has `{name}`, but not at the age {age:g}. Choose another --name.")
        patches[age] = indicators(own.labels, changed := own.labels != own.before)
        renewed |= {*patches[age], *np.unique(own.before[changed]).tolist()} - {0}
    if not renewed and all(named.get(index, own) == own for index, own in names.items()):
        raise InputError(
            f"The map is the atlas's own `{name}`{ages}, without any change. Save your edits first."
        )
    credit = f"They were corrected on the template{ages}." if renewed else "They were renamed."
    return _Labels(
        Given(name, patches, is_correction=True), dict.fromkeys(renewed, "") | names, renewed, credit
    )


def _borrowed(
    runner: Runner,
    release: Release,
    other: Release,
    channel: str,
    sets: tuple[str, str],
    ages: Mapping[float, float | None],
    folder: Path,
    progress: Progress,
) -> _Labels:
    """`sets` names the labels in the other atlas, and in ours."""
    model, source, borrowed = release.model, other.model, {}
    for age, theirs in ages.items():
        borrow = defer(borrowing.borrow, "Registering", label=f"age {age:g}", gpu=True, cost=age)
        place = folder / borrowing.folder_of(age, model)
        borrowed[age] = borrow(release.root, other.root, channel, sets[0], age, theirs, place)
    facts = fetch(runner, {age: (own.source_age, own.correlation) for age, own in borrowed.items()})
    if poor := [f"{age:g}" for age, (_, correlation) in facts.items() if not correlation >= _POOR]:
        where = f" at {listing(poor)} {model.age_unit}" * bool(model.age_unit)
        progress.note(f"warning: The two atlases match badly{where}. Look at the labels in {folder / PAGE}.")
    if not model.age_unit and source.ages[1:]:
        progress.note(f"note: The labels are those of the source at {facts[0.0][0]:g} {source.age_unit}.")
    lacking = [age for age, (theirs, _) in facts.items() if sets[0] not in source.label_sets_at(theirs)]
    if len(lacking) == len(ages):
        raise InputError(f"The source has no labels `{sets[0]}` at the ages that the two atlases share.")
    names = {label.index: label.name for label in source.labels[sets[0]]}
    makers = f" by {', '.join(source.credits.authors)}" * bool(source.credits.authors)
    version = f", version {source.version}" * bool(source.version)
    credit = f"They were registered from {source.name}{version}{makers} (licence: {source.credits.license})."
    given = Given(sets[1], {age: own.patches for age, own in borrowed.items()}, lacking=lacking)
    return _Labels(
        given,
        names,
        names,
        " ".join([credit, *source.label_credits.get(sets[0], ())]),
        source.credits.references,
    )


def _described(model: Model, labels: _Labels) -> Model:
    """The model with the label set, but without its new norms."""
    given, name = labels.given, labels.given.name
    own: tuple[Label, ...] = layout.named_labels(
        sorted(labels.names),
        {index: text for index, text in labels.names.items() if text not in ("", f"label {index}")},
    )
    dropped = labels.renewed if given.is_correction else [label.index for label in model.labels.get(name, ())]
    knots = [
        knot.model_copy(
            update={
                "label_sets": (*(s for s in knot.label_sets if s != name), *[name] * given.reaches(model, k))
            }
        )
        for k, knot in enumerate(label_norms.without_norms(model, name, dropped).knots)
    ]
    earlier = model.label_credits.get(name, ()) if given.is_correction else ()
    references = tuple(dict.fromkeys([*model.credits.references, *labels.references]))
    return model.model_copy(
        update={
            "version": None,
            "credits": model.credits.model_copy(update={"references": references}),
            "labels": model.labels | {name: own},
            "label_credits": model.label_credits | {name: (*earlier, labels.credit)},
            "refinement_fit": {
                s: fit for s, fit in model.refinement_fit.items() if s != name or given.is_correction
            },
            "knots": tuple(knots),
        }
    )


def _publish(
    runner: Runner,
    release: Release,
    labels: _Labels,
    finished: Finished | None,
    folder: Path,
    progress: Progress,
) -> None:
    name, model = labels.given.name, _described(release.model, labels)
    recipe = tomllib.loads(release.file(layout.RECIPE).read_text(encoding="utf-8"))
    methods = methods_of(release.file("README.md").read_text(encoding="utf-8"))
    progress.phase("Labels", 0.2)
    with staged(folder / "release", progress.note) as root:
        extras = labelling.copy_others(release, name, root)
        sizes = labelling.write_labels(runner, release, labels.given, model, root)
        if not labels.given.is_correction:
            strength = refinement_for(len(labels.names), float((sizes[:, 1:].sum(1) / sizes[:, 0]).max()))
            model = model.model_copy(update={"refinement": model.refinement | {name: strength}})
        make_readable(root, model)
        progress.phase("Norms", 0.2)
        if finished and labels.renewed:
            model = label_norms.with_norms(runner, finished, root, model, name, labels.renewed, sizes)
        elif labels.renewed and not model.imported:
            progress.note(
                "warning: The new or changed labels have no norms, because the build's work folder is not at "
                "hand. For scores, label the --out folder of `atlas build`."
            )
        write_documents(root, model, recipe, extras | {PAGE: write_page(root, folder, name)}, methods)
