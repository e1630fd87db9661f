"""The page of `compare`, and its methods in words."""

from collections import Counter
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from atlas.analysis.groups.findings import Maps
from atlas.analysis.groups.inference import ALPHA
from atlas.analysis.groups.space import Space
from atlas.analysis.model import Model
from atlas.groupwise.template import most_likely
from atlas.report import layers
from atlas.report.rendering import atlas_data, render

Result = Mapping[str, Any]  # the content of result.json


def methods(model: Model, result: Result) -> str:
    """A paragraph for a paper. It names no scan."""
    by, channel, whole = result["by"], result["channel"], model.anatomy
    groups = ", ".join(f"{count} {level}" for level, count in result["people_by_level"].items())
    tested = (
        f"{by} ({groups}; reference: {result['reference']})" if groups else f"{by} ({_per(model, result)})"
    )
    adjusted = [f"{name} (a {kind})" for name, kind in result["adjusted"].items()]
    if terms := result["age_terms"]:
        adjusted[0] = (
            f"age (a natural cubic spline of {terms} degrees of freedom)" if terms > 1 else "age (a line)"
        )
    adjustment = f"adjusted for {' and '.join(adjusted)}" if adjusted else "without adjustment"
    reasons = ", ".join(
        f"{count} ({reason})" for reason, count in Counter(result["left_out"].values()).items()
    )
    size = (
        f"Overall size was removed, by dividing local volumes by that of the whole {whole}."
        if result["size_removed"]
        else "Overall size was not removed."
    )
    measure = f"{'log ' * (result['structure_unit'] == '%')}{f'mean {channel}' if channel else 'volume'}"
    age = f" at {result['atlas_age']:g} {model.age_unit}" if model.age_unit else ""
    share = f"{result['tested_share']:.0%}"
    region = f"the whole {whole}" if share == "100%" else f"the {share} of the {whole} that all scans show"
    sentences = [
        f"The effect of {tested} was estimated in {result['people']} subjects by a linear model, "
        f"{adjustment}, with growth-atlas {result['software_version']} and "
        f"nilearn {version('nilearn')}.",
        f"Their {result['scans']} scans were averaged within subjects."
        * (result["scans"] > result["people"]),
        f"Scans left out: {reasons}." * bool(reasons),
        size * (not channel),
        f"Each structure's {measure} was tested in the scans that show all of it, with two-sided t-tests and "
        "the false discovery rate of Benjamini and Hochberg.",
        f"Maps of {channel or 'the log-Jacobian of the whole transform'} on the template{age} "
        f"were smoothed by {result['fwhm_mm']:g} mm FWHM, tested every "
        f"{result['spacing_mm']:g} mm in {region}, and interpolated.",
        f"The family-wise error was controlled by the maximum |t| in {result['permutations']} Freedman-Lane "
        f"permutations (seed {result['seed']}).",
        "Both corrections cover all levels." * (len(result["levels"]) > 1),
    ]
    return " ".join(filter(None, sentences))


def render_comparison(
    space: Space, template: np.ndarray, maps: Maps, rows: Sequence[Mapping[str, Any]], result: Result
) -> bytes:
    model, grid, label_set = space.blend.atlas.model, space.grid, result["label_set"]
    contrasts = [f"{level} against {result['reference']}" for level in result["levels"]]
    measure, overlays = result["channel"] or f"{'relative ' * result['size_removed']}volume", {}
    for k, contrast in enumerate(contrasts or [_per(model, result)]):
        effect, t, found = maps.effect[k], maps.t[k], maps.p_fwe[k] < ALPHA
        prefix, unit = f"{contrast}: " * (len(contrasts) > 1), "" if result["channel"] else "%"
        title, limit = (
            f"Difference in {measure}, {contrast}",
            _limit(effect[found if found.any() else maps.mask]),
        )
        for name, values, scale in (
            (f"Effect where p_fwe < {ALPHA}", effect * found, (f"{title} (p_fwe < {ALPHA})", limit, unit)),
            ("Effect everywhere", effect, (title, limit, unit)),
            ("t", t, (f"t, {contrast}", _limit(t[maps.mask]), "")),
        ):
            overlays[prefix + name] = layers.scale(
                layers.signed(values, grid), scale[0], limit=scale[1], unit=scale[2]
            )
    centres = {}
    if label_set in model.label_sets_at(space.blend.age):
        patches = space.blend.probabilities(label_set)
        overlays["Labels"] = layers.named(layers.labelled(most_likely(patches, grid.shape), grid), label_set)
        for index, patch in patches.items():
            strength = patch.values * (1e-3 + np.abs(maps.t[:, *patch.box]).max(0))
            centres[index] = grid.world(np.add(patch.start, _peak(strength))).round(3).tolist()
    scene = layers.scene(
        grid,
        images={"Template": layers.grey(template, grid)},
        overlays=overlays,
        point=grid.world(_peak(np.abs(maps.t).max(0))),
        name="comparison",
    )
    data = atlas_data(model) | {"scene": scene, "overlay": next(iter(overlays)), "centres": centres}
    ordered = sorted(rows, key=lambda row: 2 if row["p"] is None else row["p"])
    scripts = ["slices.js", "viewer.js", "comparison.js"]
    per = "" if contrasts else f" {_per(model, result)}"
    page = render(
        "comparison.html",
        scripts,
        model,
        data,
        result=result,
        rows=ordered,
        measure=measure,
        alpha=ALPHA,
        per=per,
    )
    return page.encode(errors="replace")


def _per(model: Model, result: Result) -> str:
    """The step of a tested number in words: `per week`."""
    if result["by"] == "age" and model.age_unit:
        return (
            f"per {model.age_unit[:-1]}"
            if result["step"] == 1
            else f"per {result['step']:g} {model.age_unit}"
        )
    return f"per {result['step']:g} of {result['by']}"


def _limit(values: np.ndarray) -> float:
    return float(f"{np.quantile(np.abs(values), 0.98):.2g}") or 1.0


def _peak(values: np.ndarray) -> np.ndarray:
    return np.array(np.unravel_index(values.argmax(), values.shape))
