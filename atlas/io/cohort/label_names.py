"""What the labels of a label map mean: from a table, or from a well-known protocol."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from atlas.errors import Finding, InputError
from atlas.io.images.headers import Source
from atlas.io.images.volumes import read_labels
from atlas.io.text.ages import parse_number
from atlas.io.text.strings import encoding_notes, find_name, is_spreadsheet, read_bytes, read_text, simplified
from atlas.io.text.table import Row, Table, read_table

_INDEX = ("index", "id", "value", "label")
_NAME = ("name", "structure", "region", "description")
_COLOUR_TABLES = {  # ITK-SNAP's, and FreeSurfer's, which 3D Slicer shares
    'INDEX R G B A VISIBLE MESH "NAME"': r'(?P<index>\d+)( [\d.,]+){6} "(?P<name>.*)"',
    "INDEX NAME R G B A": r"(?P<index>\d+) (?P<name>\S+( \S+)*?)( \d+){4,5}",
}
_BACKGROUND = "background|unknown|unlabel|unassigned|undefined|outside|^(bg|none|null|na|air|clearlabel|)$"
_MAPS_OPENED = 4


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
    """Names by label, from the columns `index` and `name`, or a colour table of FreeSurfer or ITK-SNAP."""
    table = _colour_table(path) or read_table(path, lambda column: simplified(column) in _INDEX + _NAME)
    index, name = (
        next(filter(None, (find_name(alias, table.header) for alias in aliases)), None)
        for aliases in (_INDEX, _NAME)
    )
    if index is None or name is None:
        raise InputError(
            f"{path} needs the columns `index` and `name` to name the labels, "
            "unless it is a colour table of FreeSurfer or ITK-SNAP."
        )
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


def names_of_maps(path: Path, maps: Sequence[Source], findings: list[Finding]) -> dict[int, str]:
    """Read the names of the labels in `maps`. A few maps are opened if the table may count from 0."""
    names = read_label_names(path)
    findings += encoding_notes(path)
    if not names:
        findings.append(Finding("warning", f"{path} names no label. Give a row for each."))
    if 0 in names and not re.search(_BACKGROUND, simplified(names[0])):
        last = max(map(_last_label, maps[:: len(maps) // _MAPS_OPENED + 1]), default=0)
        if last > max(names):
            message = (
                f"{path} seems to count from 0: it calls 0, which is the background, '{names[0]}', and has "
                f"no name for label {last}. Then every name is shifted: add 1 to each index."
            )
            findings.append(Finding("warning", message))
    return names


def _last_label(source: Source) -> int:
    try:
        return int(read_labels(source)[0].max())
    except InputError:
        return 0  # the check of the maps reports it


def _colour_table(path: Path) -> Table | None:
    """The file as a table, if it has entries of a colour table, and no header but in comments."""
    if is_spreadsheet(read_bytes(path)):
        return None
    numbered = enumerate((" ".join(line.split()) for line in read_text(path).split("\n")), 1)
    lines = {f"{path}, line {number}": line for number, line in numbered if line[:1] not in ("", "#")}
    for form, pattern in _COLOUR_TABLES.items():
        entries = {place: re.fullmatch(rf"{pattern}( ?#.*)?", line) for place, line in lines.items()}
        others = " ".join(lines[place] for place in entries if not entries[place])
        if any(entries.values()) and not set(map(simplified, others.split())) & set(_NAME):
            rows = (Row(place, entry.groupdict()) for place, entry in entries.items() if entry)
            problems = (f"{place} is not of the form {form}." for place in entries if not entries[place])
            return Table(path, ("index", "name"), tuple(rows), tuple(problems))
    return None
