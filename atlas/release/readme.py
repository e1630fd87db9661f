"""A release's README, with a methods paragraph that follows the settings of its build."""

import re
from collections.abc import Mapping
from typing import Any

from atlas.analysis import source
from atlas.analysis.model import FACE_WARNING, Model
from atlas.registration.methods import demons, shooting, svffd
from atlas.release import layout
from atlas.release.layout import Layout

_METHODS = {
    "groupwise": "by groupwise registration, after Schuh et al., *Unbiased construction of a temporally "
    "consistent morphological atlas of neonatal brain development* (2018)",
    "affine": "by affine alignment alone",
    "pairwise": "from registrations between pairs of scans",
    "independent": "by building the template of each age on its own",
}
_REGISTRATIONS = {
    "svffd": "a symmetric cubic B-spline stationary velocity field",
    "demons": "log-domain demons",
    "shooting": "band-limited geodesic shooting",
}
_SIMILARITIES = {
    "lncc": "local normalised cross-correlation",
    "silncc": "scale-invariant local normalised cross-correlation",
    "nmi": "normalised mutual information",
    "ssd": "the sum of squared differences",
}
_GROWTH = {
    "register": "by registering neighbouring templates",
    "residual": "from the scans' mean residual deformations",
    "demons": "with log-domain demons and a temporal prior over all templates",
    "muster": "with MUSTER over all templates",
    "growth": "with an unbiased growth model over all templates",
}
_NORMALISATIONS = {"scale": "scaled to a common level", "zscore": "z-scored", "none": "kept in their units"}
_REPAIRS = {
    "outline": "an outline that was not the brain's",
    "bias": "a bias field",
    "spikes": "spikes",
    "wraparound": "wrapped values",
    "channels": "motion between channels",
}
# What Markdown would take for markup: anywhere, at the edge of a word, and at the start of a paragraph.
_MARKUP = re.compile(r"[\\`*\[\]#~$]|(?<![^\W_])_|_(?![^\W_])|^[-+>]")


def readme(model: Model, recipe: Mapping[str, Any], methods: str | None = None) -> str:
    credits = model.credits
    terms = f"Licence: {_text(credits.license)}. `CITATION.cff` says how to cite this atlas."
    references = "\n".join(f"- {_text(reference)}" for reference in credits.references)
    face = FACE_WARNING if model.anatomy == "head" else ""
    parts = [
        f"# {_text(model.name)}",
        _text(credits.description),
        _summary(model),
        face,
        "## Use",
        _use(model),
    ]
    parts += ["## Methods", methods or _methods(model, recipe), model.privacy_warning() or ""]
    parts += [f"The labels `{name}`: {_text(' '.join(said))}" for name, said in model.label_credits.items()]
    parts += ["## Files", _files(model), "## Terms and credit", terms, references]
    return "\n\n".join(filter(None, parts)) + "\n"


def methods_of(text: str) -> str:
    """The methods paragraph of a release's README."""
    return text.partition("\n## Methods\n\n")[2].partition("\n\n")[0]


def imported_methods(model: Model) -> str:
    makers = f" by {_text(', '.join(model.credits.authors))}" * bool(model.credits.authors)
    growth = " Growth between its ages was estimated by registering neighbouring templates." * (
        len(model.knots) > 1
    )
    return (
        f"This is the published atlas {_text(model.name)}{makers}, imported with growth-atlas "
        f"{model.software_version}. Its templates, labels and space are as published. Cite its makers."
        f"{growth} It has no norms, and its maps of deviation are 0."
    )


def _summary(model: Model) -> str:
    ages = f" for {model.span}" if model.age_unit else ""
    scans = f"{_count(model.scans, 'scan')} of {_count(model.people, 'person', 'people')}"
    origin = "a published atlas" if model.imported else scans
    return (
        f"{_count(len(model.knots), 'template')}{ages}, from {origin}, "
        f"with {'×'.join(map(str, model.shape))} voxels of "
        f"{model.grid.voxel_size:.3g} mm. Channels: {', '.join(model.channels)}."
        + (f" Left out as poor fits: {_count(model.left_out, 'further scan')}." if model.left_out else "")
    )


def _use(model: Model) -> str:
    age = f" --age {(model.ages[0] + model.ages[-1]) / 2:g}" if model.age_unit else ""
    return (
        "The images are NIfTI files in a BIDS and TemplateFlow tree. With the Python package `growth-atlas`:"
        "\n\n```sh\natlas verify RELEASE\n"
        f"atlas sample RELEASE{age} --out template\n"
        "atlas register RELEASE scan.nii.gz --out registered\n```"
    )


def _methods(model: Model, recipe: Mapping[str, Any]) -> str:
    method = recipe["method"] if model.schedule else "affine"
    sentences = [
        f"The atlas was built from {_count(model.scans, 'scan')} with growth-atlas {model.software_version}, "
        f"{_METHODS[method]}.",
        *_exclusions(model, recipe.get("keep_poor_fits", False)),
        _repairs(model),
        "The scans were aligned affinely; their pose was discarded and their mean size and shear restored.",
    ]
    if model.age_unit:
        sentences.append(_kernel(model, recipe["kernel"]))
    if method != "affine":
        sentences.append(_registration(model))
    if method == "groupwise":
        sentences.append("After each round the scans' Log-Euclidean mean deformation was removed.")
    if method == "groupwise" and len(model.knots) > 1:
        sentences.append(f"Growth between ages was estimated {_GROWTH[recipe['growth']['method']]}.")
    if model.covariates:
        names = ", ".join(_text(covariate.name) for covariate in model.covariates)
        sentences.append(
            f"Shape, size and norms were also regressed on {names}; the templates have typical values."
        )
    if recipe["template"].get("symmetric"):
        sentences.append("Each scan also counted as its mirror image, with left and right labels exchanged.")
    return " ".join([*sentences, _averaging(model, recipe["template"])])


def _exclusions(model: Model, keeps_poor_fits: bool) -> list[str]:
    """Only counts, since IDs and the conditions of `select` are private."""
    selection = ["They were selected from a table by conditions on its columns."] * model.selected
    named = [f"{_count(model.excluded, 'further scan was', 'further scans were')} excluded by hand."]
    unfit = _count(model.left_out, "further scan") if model.left_out else "no scan"
    checks = "Poor fits were kept." if keeps_poor_fits else f"Automatic checks of fit left out {unfit}."
    return [*selection, *named * bool(model.excluded), checks]


def _repairs(model: Model) -> str:
    modes = model.preprocess.model_dump()
    flaws = [flaw for key, flaw in _REPAIRS.items() if modes[key] == "auto"]
    found = f"Scans were repaired only if they showed {_series(flaws, 'or')}." if flaws else ""
    n4 = "Bias fields were removed with N4." * (modes["bias"] == "n4")
    return " ".join(filter(None, (n4, found))) or "No scan was repaired."


def _kernel(model: Model, settings: Mapping[str, Any]) -> str:
    widths = [knot.kernel_width for knot in model.knots if knot.kernel_width]
    sizes = [knot.effective_size for knot in model.knots]
    shapes = [knot.shape_effective_size or knot.effective_size for knot in model.knots]
    width = f"standard deviation {_range(widths)} {model.age_unit}, " if widths else ""
    return (
        f"Scans were weighted by a Gaussian kernel in age of {'set' if 'sigma' in settings else 'adaptive'} "
        f"width ({width}effective sample size {_range(sizes)}), with "
        f"{'local-linear' if settings['regression'] == 'local-linear' else 'Nadaraya-Watson'} "
        f"regression for shape and size (effective sample size {_range(shapes)})."
    )


def _registration(model: Model) -> str:
    last = model.schedule[-1]
    window = " in windows of 3 voxels a side" * last.similarity.endswith("lncc") * (last.method != "demons")
    weighted = len(model.drivers) > 1
    drivers = [name + f" (weight {weight:g})" * weighted for name, weight in model.drivers.items()]
    levels = [(count, model.grid.voxel_size * 2**n) for n, count in enumerate(last.iterations[::-1]) if count]
    text = (
        f"Deformable registration ran for {_count(len(model.schedule), 'round')}, with "
        f"{_REGISTRATIONS[last.method]} and {_SIMILARITIES[last.similarity]}{window}, driven by "
        f"{_series(drivers)}."
    )
    if not levels:
        return text
    size = levels[0][1]
    if last.method == "svffd":
        detail = (
            f"control points every {last.spacing * size:.3g} mm, and bending, diffusion and Jacobian "
            f"penalties of {svffd.BENDING * last.bending:g}, {svffd.DIFFUSION * last.diffusion:g} and "
            f"{svffd.JACOBIAN * last.jacobian:g}"
        )
    elif last.method == "demons":
        fluid, diffusion = demons.FLUID * max(last.spacing / 2, 1), demons.DIFFUSION * last.diffusion**0.5
        detail = f"Gaussians of {fluid:.3g} and {diffusion:.3g} voxels on each step and on the velocity"
    else:
        detail = (
            f"a metric with α = {shooting.ALPHA:g} and c = {shooting.POWER:g}, weighted by "
            f"{shooting.STIFFNESS * last.diffusion:g}, and wavelengths down to "
            f"{shooting.WAVELENGTH * max(last.spacing, 1) * size:.3g} mm"
        )
    work = _series([f"{_count(count, 'iteration')} at {voxel:.3g} mm" for count, voxel in levels[::-1]])
    return f"{text} In the largest template, the last round had up to {work}, {detail}."


def _averaging(model: Model, settings: Mapping[str, Any]) -> str:
    chosen = settings["normalisation"]
    usual, named = (chosen, {}) if isinstance(chosen, str) else ("scale", chosen)
    kinds = {
        name: "none" if name in model.quantitative else named.get(name, usual) for name in model.channels
    }
    normalised = ", ".join(f"{name} {_NORMALISATIONS[kind]}" for name, kind in kinds.items())
    filtered = [name for name in model.channels if name not in model.quantitative] * settings["sharpen"]
    sharpened = f"; a Laplacian filter then sharpened {_series(filtered)}" if filtered else ""
    labels = " Labels were averaged as probabilities." if model.labels else ""
    return (
        f"Intensities ({normalised}) were interpolated once and averaged with weights for Jacobian "
        f"determinant and field of view, on voxels of {model.grid.voxel_size:.3g} mm{sharpened}.{labels}"
    )


def _files(model: Model) -> str:
    names = Layout(model)
    folder = f"{names.folder}/cohort-N/" if model.age_unit else f"{names.folder}/"
    rows = {
        folder: "The images" + (" of one age" if model.age_unit else "") + ", whose names end as below",
        "*_CHANNEL.nii.gz": "The template",
        f"*_{layout.MASK}.nii.gz": f"The {model.anatomy} mask, from `{source.MASK_PROBABILITY}`",
        f"*_{source.SUPPORT}.nii.gz": "The share of the template's weight that saw each voxel. Where that is "
        "under 13%, the template is unknown, and its images are blank",
        "*_std.nii.gz": "The standard deviation of a channel, or of the deformations' log-Jacobian",
    }
    if model.labels:
        rows["*_dseg.nii.gz"] = f"The label map; `{names.shared('dseg.tsv')}` and its like name the labels"
        rows["*_label-X_probseg.nii.gz"] = "The probability of one label"
    if len(model.knots) > 1:
        rows["*_from-cohortA_to-cohortB_*_xfm.nii.gz"] = "An ITK field that resamples A's images into B"
    rows |= {
        names.shared("ages.tsv"): "Each template's age, effective sample sizes and kernel width",
        names.shared("volumes.tsv"): "The mean, standard deviation and centiles of each volume",
        "model/": "The growth model, the settings of each round, the recipe, and software versions",
        layout.CHECKSUMS: "The checksum of every other file",
    }
    return "\n".join(["| File | Content |", "| --- | --- |", *(f"| `{k}` | {v} |" for k, v in rows.items())])


def _text(words: str) -> str:
    """A user's words as one paragraph that Markdown shows as it was typed."""
    escaped = _MARKUP.sub(r"\\\g<0>", " ".join(words.split()))
    escaped = re.sub(r"^(\d+)([.)])(?= |$)", r"\1\\\2", escaped)
    return re.sub(r"<(?![ \d])", "&lt;", re.sub(r"&(?=\w+;)", "&amp;", escaped))


def _series(items: list[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, (", ".join(items[:-1]), items[-1])))


def _count(number: int, one: str, several: str = "") -> str:
    return f"{number} {one if number == 1 else several or one + 's'}"


def _range(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:g}" for value in (min(values), max(values))))
