"""The tables and descriptions of a release, for BIDS, TemplateFlow and citation managers."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from atlas.analysis.model import Knot, Label, Model
from atlas.analysis.norms.covariates import Setting
from atlas.io.text.table import write_table
from atlas.release import layout
from atlas.release.layout import Layout
from atlas.release.model_file import MODEL_FILE
from atlas.release.outputs import json_bytes
from atlas.release.readme import readme
from atlas.release.tables import norm_tables

BIDS_VERSION = "1.11.0"
SOFTWARE = "growth-atlas"

_BIDS_SUFFIXES = re.compile("(T1|T2|T2star|PD)(w|map)|(R1|R2|R2star|MTR|MWF|Chi)map|FLAIR|MTsat|UNIT1|T1rho")
_SPDX = re.compile(  # a citation file takes only what the SPDX list has
    r"CC0-1\.0|CC-BY(-NC)?(-SA|-ND)?-[34]\.0|PDDL-1\.0|ODbL-1\.0|ODC-By-1\.0|MIT|Apache-2\.0|BSD-[23]-Clause"
)


def write_documents(
    root: Path,
    model: Model,
    recipe: Mapping[str, Any],
    extras: Mapping[str, bytes],
    methods: str | None = None,
) -> None:
    """Write every file of a release except images and checksums. `recipe` must hold nothing private.

    `methods` replaces the paragraph that would describe a build.
    """
    names = Layout(model)
    files = {
        MODEL_FILE: (model.model_dump_json(indent=1) + "\n").encode(),
        layout.RECIPE: tomli_w.dumps(recipe).encode(),
        "model/versions.json": json_bytes(_versions(model)),
        "dataset_description.json": json_bytes(_dataset_description(model)),
        f"{names.folder}/template_description.json": json_bytes(_template_description(model)),
        "README.md": readme(model, recipe, methods).encode(),
        "LICENSE": _licence(model).encode(),
        "CITATION.cff": _citation(model).encode(),
        ".bidsignore": _ignored(model, extras).encode(),
    }
    for name, content in (files | dict(extras)).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content)
    for label_set, labels in model.labels.items():
        write_label_names(root / names.shared(f"{layout.label_map(label_set)}.tsv"), labels)
    _write_ages(root / names.shared("ages.tsv"), model)
    typical = Setting.of(model.covariates)
    for name, (columns, rows_at) in norm_tables(model).items():
        rows = [(*_when(model, k), *row) for k in model.knots for row in rows_at(model, k.age, typical)]
        write_table(root / names.shared(name), ("cohort", "age", *columns), rows)


def document_names(model: Model) -> list[str]:
    """The files of `write_documents`, without its extras."""
    tables = ["ages.tsv", *norm_tables(model), *(f"{layout.label_map(name)}.tsv" for name in model.labels)]
    names, top = (
        Layout(model),
        ["dataset_description.json", "README.md", "LICENSE", "CITATION.cff", ".bidsignore"],
    )
    described = [
        MODEL_FILE,
        layout.RECIPE,
        "model/versions.json",
        f"{names.folder}/template_description.json",
    ]
    return [*top, *described, *map(names.shared, tables)]


def write_label_names(path: Path, labels: tuple[Label, ...]) -> None:
    rows = [(label.index, " ".join(label.name.split()), label.key) for label in labels]
    write_table(path, ("index", "name", "abbreviation"), rows)


def _write_ages(path: Path, model: Model) -> None:
    rows = [
        (
            *_when(model, k),
            None if model.imported else k.effective_size,
            k.kernel_width,
            k.shape_effective_size,
        )
        for k in model.knots
    ]
    write_table(
        path, ("cohort", "age", "effective_sample_size", "kernel_width", "shape_effective_sample_size"), rows
    )


def _when(model: Model, knot: Knot) -> tuple[int | None, str | None]:
    return knot.cohort, f"{knot.age:g}" if model.age_unit else None


def _versions(model: Model) -> dict[str, str]:
    import platform
    from importlib.metadata import version

    libraries = {name: version(name) for name in ("nibabel", "numba", "numpy", "scipy", "torch")}
    return {SOFTWARE: model.software_version, "python": platform.python_version()} | libraries


def _dataset_description(model: Model) -> dict[str, Any]:
    """Return the BIDS description. BIDS wants the authors and licence in the citation file alone."""
    return {
        "Name": model.name,
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": SOFTWARE, "Version": model.software_version}],
    }


def _template_description(model: Model) -> dict[str, Any]:
    credits = model.credits
    cohorts = {
        str(knot.cohort): {"age": [int(knot.age) if knot.age.is_integer() else knot.age]}
        | {"units": model.age_unit}
        for knot in model.knots
    }
    return {
        "Identifier": model.identifier,
        "Name": model.name,
        "Authors": credits.authors,
        "Curators": credits.authors,
        "License": credits.license,
        "ReferencesAndLinks": credits.references,
        "Species": "Human",
        "BIDSVersion": BIDS_VERSION,
        "TemplateFlowVersion": "1.0.0",
    } | ({"cohort": cohorts} if model.age_unit else {})


def _licence(model: Model) -> str:
    licence = model.credits.license
    holders = ", ".join(model.credits.authors) or "its makers"
    text = f"{model.name} is made available by {holders} under this licence: {licence}\n"
    if not _SPDX.fullmatch(licence):
        return text
    return (
        f"SPDX-License-Identifier: {licence}\n\n{text}Its terms: https://spdx.org/licenses/{licence}.html\n"
    )


def _citation(model: Model) -> str:
    def quoted(text: str) -> str:  # a JSON string is also a YAML string
        return json.dumps(text, ensure_ascii=False)

    credits = model.credits
    lines = [
        "cff-version: 1.2.0",
        "message: If you use this atlas, please cite it as below.",
        "type: dataset",
        f"title: {quoted(model.name)}",
        "authors:",
    ]
    for author in dict.fromkeys(credits.authors or [f"The makers of {model.name}"]):
        family, _, given = map(str.strip, author.partition(","))
        if family and given and "," not in given:
            lines += [f"  - family-names: {quoted(family)}", f"    given-names: {quoted(given)}"]
        else:
            lines.append(f"  - name: {quoted(author)}")
    lines += [f"abstract: {quoted(credits.description)}"] if credits.description else []
    lines += [f"license: {credits.license}"] if _SPDX.fullmatch(credits.license) else []
    return "\n".join(lines) + "\n"


def _ignored(model: Model, extras: Mapping[str, bytes]) -> str:
    """Return the text of `.bidsignore`: the files for which BIDS has no name."""
    patterns = ["/model", f"/{layout.CHECKSUMS}", *(f"/{name}" for name in extras)]
    patterns += ["*_xfm.*", "*_std.*", "*_mean.*", "*_ages.tsv", "template_description.json"]
    patterns += [f"*_{name}" for name in norm_tables(model)]
    patterns += [f"*_{channel}.*" for channel in model.channels if not _BIDS_SUFFIXES.fullmatch(channel)]
    return "\n".join(patterns) + "\n"
