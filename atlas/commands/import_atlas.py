"""`atlas import`: a published atlas becomes a release."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from atlas.commands.frames import FRAME, Table, as_path
from atlas.commands.ownership import Outputs, files_of
from atlas.errors import Finding, InputError
from atlas.execution.cluster import open_runner
from atlas.execution.device import falls_back_to_cpu
from atlas.execution.progress import Progress
from atlas.io.cohort.inspection import open_files
from atlas.io.cohort.published import Published, read_description, stated_settings, terms_in
from atlas.io.cohort.templateflow import is_templateflow, read_templateflow
from atlas.io.text.strings import find_name, listing
from atlas.pipeline.planning.cohort import choose_drivers, recipe_cohort, with_label_settings
from atlas.pipeline.planning.footprint import worker_memory
from atlas.recipe.model import Recipe
from atlas.recipe.reading import make_recipe
from atlas.release.outputs import output_folder
from atlas.release.staging import make_readable, staged

_KEYS = ("name", "age_column", "age_unit", "anatomy", "select", "exclude", "labels", "release")
_DRIVER = "registration.channels"
_UNSTATED = "not stated; ask its makers"


@falls_back_to_cpu
def import_atlas(
    source: Table,
    out: Path | str,
    *,
    settings: Mapping[str, Any] | None = None,
    workers: int | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> Path:
    """Make a release of a published atlas. Its images and its space stay as they are; only growth is added.

    - `source`: A table with one template in each row and the columns of a cohort table (a path or a
      DataFrame), or a `tpl-` folder of TemplateFlow.
    - `out`: The folder to write into.
    - `settings`: The recipe keys `name`, `release.license`, `release.authors`, `release.references` and
      `release.description`, for what the source does not state itself; and `age_column`, `age_unit`,
      `anatomy`, `select`, `exclude`, `labels` and `registration.channels`, as for a build.
    - `workers`: The number of worker processes. By default, as many as cores and memory allow.
    - `device`: "cpu", "cuda" (an NVIDIA GPU), or "auto", which uses a GPU if a suitable one is found.
    - `progress`: An object that is told of progress and warnings. By default warnings go to Python's.

    Returns the folder `out`. It holds the atlas in `release/`, and its pictures in `report.html`. Averages
    are not people, so the atlas has no norms, and gives no scores.
    """
    progress, findings = progress or Progress(), list[Finding]()
    with as_path(source) as given:
        path = Path(given).absolute()
        place = path if path.is_dir() else path.parent
        recipe, published, driver = _read(path, place, settings or {}, findings)
        terms = {f"sourcedata/{file.name}": file.read_bytes() for file in terms_in(place)}
    files, faults = open_files(published.cohort)
    if problems := [finding.message for finding in findings + faults if finding.severity == "error"]:
        raise InputError(*problems)
    if "license" not in recipe.release.model_fields_set:
        licence = f"see {listing(terms)}" if terms else _UNSTATED
        recipe = recipe.model_copy(update={"release": recipe.release.model_copy(update={"license": licence})})
    if recipe.release.license == _UNSTATED or not (recipe.release.references or recipe.release.authors):
        advice = "Before you pass it on, set release.license and release.references."
        findings.append(Finding("warning", f"The source's licence or citation is not known. {advice}"))
    folder, grids = output_folder(out), [header.grid for header in files.values()]
    inputs = [path, *files_of(published.cohort.scans)]
    if any(file.resolve().is_relative_to((folder / "release").resolve()) for file in inputs):
        raise InputError(
            f"The source lies in {folder / 'release'}, which would be replaced. Choose another --out."
        )
    outputs = Outputs("import", folder, ["report.html"], inputs)
    outputs.check_with_release()
    for finding in findings + faults:
        progress.note(f"{finding.severity}: {finding.message}")
    shape = max((grid.shape for grid in grids), key=math.prod)
    with (
        open_runner(
            None,
            workers=workers,
            device=device,
            worker_memory=worker_memory(shape, grids),
            core_seconds=1e-6 * math.prod(shape) * len(published.cohort.scans),
            modules=["atlas.pipeline.importing"],
            progress=progress,
        ) as runner,
        outputs.writing(),
        staged(folder / "release", progress.note) as root,
    ):
        from atlas.pipeline.importing import import_templates  # torch loads while the workers start
        from atlas.pipeline.release_preview import PAGE, write_page
        from atlas.release.documents import write_documents
        from atlas.release.readme import imported_methods

        model = import_templates(runner, published, recipe, driver, root, progress)
        public = recipe.model_dump(mode="json", include={"format_version", "name", "age_unit", "release"})
        make_readable(root, model)
        extras = terms | {PAGE: write_page(root, folder)}
        write_documents(root, model, public, extras, imported_methods(model))
    return folder


def _read(
    path: Path, place: Path, settings: Mapping[str, Any], findings: list[Finding]
) -> tuple[Recipe, Published, str]:
    """Return the recipe, the templates in order of age, and the channel that is registered."""
    if unused := [
        key for key in settings if not (find_name(key.partition(".")[0], _KEYS) or key.startswith(_DRIVER))
    ]:
        raise InputError(
            f"An import has no use for {listing(unused)}. It takes {', '.join(_KEYS)} and {_DRIVER}."
        )
    if path.is_dir() and not is_templateflow(path):
        inner = (
            f" such as {found.parent},"
            if (found := next(path.glob("*/template_description.json"), None))
            else ""
        )
        raise InputError(
            f"{path} has no template_description.json. Name a `tpl-` folder of TemplateFlow,{inner} or a "
            "table with a row for each template and columns such as age, T2w, mask and dseg."
        )
    stated = {"name": place.name if place.name not in ("", FRAME) else "Imported atlas"}
    stated |= stated_settings(read_description(place))
    recipe, problems = make_recipe({"cohort": path}, path, stated | dict(settings))
    findings += [Finding("error", problem) for problem in problems]
    if path.is_dir():
        published = read_templateflow(path, recipe.exclude, findings)
        for name, own in recipe.labels.items():
            published = replace(published, cohort=with_label_settings(published.cohort, name, own, findings))
    else:
        recipe, cohort = recipe_cohort(recipe, findings, need_ids=False)
        published = Published.of_table(cohort)
    scans = published.cohort.scans
    for age in (age for age, count in Counter(scan.age for scan in scans).items() if count > 1):
        ids, when = (
            listing([s.id for s in scans if s.age == age]),
            "no age" if age is None else f"the age {age:g}",
        )
        findings.append(
            Finding("error", f"The templates {ids} have {when}. Give each its own, or use `exclude`.")
        )
    if not published.cohort.channels:
        raise InputError(f"{path} has no column of template images. Add one, such as `T2w`.")
    return recipe, published, next(iter(choose_drivers(recipe, published.cohort, findings)))
