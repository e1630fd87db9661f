"""Pictures of a release's templates with their labels, for notebooks and for `import` and `label`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from atlas.geometry.image import Image
from atlas.io.files import atomic
from atlas.release import layout
from atlas.release.reader import Release
from atlas.report.glance import labelled_picture, render_glance

PAGE = "report.html"


def glance_at(release: Release, knots: Sequence[int], name: str | None = None, *, page: bool = False) -> str:
    """HTML with a summary, and the templates of some knots under one label set: by default, the first."""
    model, pictures = release.model, {}
    name = name or next(iter(model.labels), None)
    for knot in knots:
        facts = model.knots[knot]
        labels = (
            release.label_map(knot, name)
            if name and name in facts.label_sets
            else np.zeros(model.shape, np.int32)
        )
        picture = labelled_picture(
            release.image(knot, next(iter(model.drivers))),
            Image.of(labels, model.grid),
            release.image(knot, layout.MASK),
        )
        pictures[f"{facts.age:g} {model.age_unit}" if model.age_unit else ""] = picture
    sets = [f"{own} ({len(labels)})" for own, labels in model.labels.items()]
    summary = {
        "Ages": f"{model.span}, {len(model.knots)} templates" if model.age_unit else "None: one template",
        "Source": "A published atlas, without norms" if model.imported else f"{model.scans} scans",
        "Grid": f"{'×'.join(map(str, model.shape))} voxels of {model.grid.voxel_size:.3g} mm",
        "Channels": ", ".join(model.channels),
        "Labels": " ".join([f"{', '.join(sets) or 'None'}.", *model.label_credits.get(name or "", ())]),
        "Licence": model.credits.license,
    }
    return render_glance(model.name, summary, pictures, model.labels.get(name or "", ()), page=page)


def write_page(root: Path, folder: Path, name: str | None = None) -> bytes:
    """Write the page of the release at `root` into `folder`, and return it."""
    release = Release.open(root)
    page = glance_at(release, range(len(release.model.knots)), name, page=True).encode(errors="replace")
    with atomic(folder / PAGE) as temporary:
        temporary.write_bytes(page)
    return page
