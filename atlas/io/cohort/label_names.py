"""What the labels of a label map mean: from a table, or from a well-known protocol."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from atlas.errors import InputError
from atlas.io.text.ages import parse_number
from atlas.io.text.strings import find_name, simplified
from atlas.io.text.table import read_table

_INDEX = ("index", "id", "value", "label")
_NAME = ("name", "structure", "region", "description")


@dataclass(frozen=True)
class Protocol:
    names: dict[int, str]
    background: tuple[int, ...] = ()
    credit: str = ""  # the citation that an atlas must give if it uses the names


_DRAWEM_TISSUES = {
    1: "cerebrospinal fluid",
    2: "cortical grey matter",
    3: "white matter",
    5: "ventricles",
    6: "cerebellum",
    7: "deep grey matter",
    8: "brainstem",
    9: "hippocampi and amygdalae",
}
_RIBBON = {  # FreeSurfer's numbers
    2: "left white matter",
    3: "left cortex",
    41: "right white matter",
    42: "right cortex",
}
_FETA_TISSUES = {
    1: "external cerebrospinal fluid",
    2: "grey matter",
    3: "white matter",
    4: "ventricles",
    5: "cerebellum",
    6: "deep grey matter",
    7: "brainstem",
}
_BOUNTI_TISSUES = {
    1: "left external cerebrospinal fluid",
    2: "right external cerebrospinal fluid",
    3: "left cortical grey matter",
    4: "right cortical grey matter",
    5: "left white matter",
    6: "right white matter",
    7: "left lateral ventricle",
    8: "right lateral ventricle",
    9: "cavum septum pellucidum",
    10: "brainstem",
    11: "left cerebellum",
    12: "right cerebellum",
    13: "cerebellar vermis",
    14: "left basal ganglia",
    15: "right basal ganglia",
    16: "left thalamus",
    17: "right thalamus",
    18: "third ventricle",
    19: "fourth ventricle",
}
_STRUCTURES_CREDIT = (
    "The names of the 87 dHCP structures are from TemplateFlow's tpl-dhcpVol (CC BY 4.0): Schuh et al., "
    "Unbiased construction of a temporally consistent morphological atlas of neonatal brain development, "
    "2018, doi:10.1101/251512"
)


@cache
def protocols() -> dict[str, Protocol]:
    """The well-known protocols, by a pattern in the names of their files."""
    structures = read_label_names(Path(__file__).with_name("dhcp-structures.tsv"))
    del structures[84]
    return {
        r"drawem(9_|_tissue_labels)": Protocol(_DRAWEM_TISSUES, background=(4,)),
        r"drawem(87_|_all_labels)": Protocol(structures, background=(84,), credit=_STRUCTURES_CREDIT),
        r"_desc-ribbon_.*dseg\.|^sub-.*_ribbon\.": Protocol(_RIBBON),
        r"^sub-\d{3}_rec-(mial|irtk|nmic)_dseg\.": Protocol(_FETA_TISSUES),
        r"_seg-bounti_.*dseg\.|_bounti-19\.": Protocol(_BOUNTI_TISSUES),
    }


def protocol_of(path: Path) -> Protocol:
    """Recognise the label maps of dHCP, FeTA and BOUNTI by their file names."""
    return next((found for name, found in protocols().items() if re.search(name, path.name)), Protocol({}))


def credits_for(names: Collection[Mapping[int, str]]) -> list[str]:
    """Return the citations that using these tables of names requires."""
    return [found.credit for found in protocols().values() if found.credit and found.names in names]


def read_label_names(path: Path) -> dict[int, str]:
    """Names by label, from the columns `index` and `name`."""
    table = read_table(path, lambda column: simplified(column) in _INDEX + _NAME)
    index, name = (
        next(filter(None, (find_name(alias, table.header) for alias in aliases)), None)
        for aliases in (_INDEX, _NAME)
    )
    if index is None or name is None:
        raise InputError(f"{path} needs the columns `index` and `name` to name the labels.")
    names: dict[int, str] = {}
    problems = list(table.problems)
    for row in table.rows:
        label = parse_number(row.cells[index])
        if label is None or not label.is_integer():
            problems.append(f"{row.place}: the label '{row.cells[index]}' is not a whole number.")
        elif label in names:
            problems.append(f"{row.place}: label {label:.0f} is named twice. Remove one row.")
        elif row.cells[name]:
            names[int(label)] = " ".join(row.cells[name].split())
    if problems:
        raise InputError(*problems)
    return names
