"""What each column of a cohort table holds, judged by its name and its cells."""

import re
from dataclasses import dataclass

from atlas.errors import Finding, InputError
from atlas.io.cohort.age_columns import AgeColumns, find_ages, is_age
from atlas.io.files import locate
from atlas.io.images.headers import names_image
from atlas.io.text.ages import parse_number
from atlas.io.text.strings import find_name, simplified
from atlas.io.text.table import Table, is_missing

CONTRASTS = (  # in the order in which they lead
    *("T2w", "T1w", "UNIT1", "FLAIR", "PDw", "T2starw", "T1map", "T2map", "FA", "MD"),
    *("T2starmap", "R1map", "R2map", "R2starmap", "PDmap", "MTRmap", "MTsat", "MWFmap", "Chimap", "T1rho"),
)
MASK_COLUMNS = ("mask", "ignore")

_IDS = ("id", "scanid", "imageid")
_SUBJECTS = ("subject", "subjectid", "participantid", "participant", "patientid")
_LAST_RESORT_IDS = ("patient", "sub", "case", "scan", "name")  # beside an ID, these may mean anything
_SESSIONS = ("sessionid", "session", "ses")
_VISITS = ("visit", "visitid", "timepoint")  # like a session, but only where IDs repeat
_MASKS = ("mask", "brainmask")
_LABELS = ("dseg", "seg", "segmentation", "labels", "label", "labelmap", "parcellation")
_DHCP_LABELS = ("drawem9", "drawem17", "drawem87", "ribbon")


@dataclass(frozen=True)
class Columns:
    """The table's column name for each role."""

    id: tuple[str, ...]  # joined by "_" if there are two: a subject and a session
    subject: str | None
    session: str | None
    age: str | None
    postnatal: str | None  # to add to `age`, which is then the age at birth
    weight: str | None
    files: dict[str, str]  # by our name: a channel, "mask", "ignore", "dseg" or "dseg_NAME"

    @property
    def used(self) -> set[str | None]:
        return {*self.id, self.subject, self.age, self.weight, *self.files.values()}


def is_known(column: str) -> bool:
    """Whether a cell would be a familiar column name, which marks its row as the header."""
    known = (*_IDS, *_SUBJECTS, *_SESSIONS, *_MASKS, "dseg", "weight", "image", *map(str.lower, CONTRASTS))
    return len(column) < 60 and (simplified(column) in known or is_age(column))


def is_label_set(name: str) -> bool:
    return name == "dseg" or name.startswith("dseg_")


def is_channel(name: str) -> bool:
    return name not in MASK_COLUMNS and not is_label_set(name)


def assign_columns(table: Table, age_column: str | None) -> tuple[Columns, list[Finding]]:
    """Assign each column its role. The findings report missing roles, and how the age was chosen."""
    problems, findings = list[str](), list[Finding]()
    files = _file_columns(table, problems)
    others = [column for column in table.header if column not in files.values()]
    id, subject, session, weight = (_first(others, n) for n in (_IDS, _SUBJECTS, _SESSIONS, ("weight",)))
    subject = subject or (None if id else _first(others, _LAST_RESORT_IDS))
    identity = tuple(filter(None, [id] if id else [subject, subject and session]))
    if not identity:
        problems.append(
            f"{table.path} has no `id` column; its columns are: {', '.join(table.header)}. "
            "Start the table with a header row such as: id, age, T2w."
        )
    try:
        ages = find_ages(table, others, age_column, findings)
    except InputError as error:
        ages = AgeColumns()
        problems.extend(error.args)
    session = session or _first(others, _VISITS)
    columns = Columns(identity, subject, session, ages.main, ages.postnatal, weight, files)
    return columns, [Finding("error", problem) for problem in problems] + findings


def _first(columns: list[str], names: tuple[str, ...]) -> str | None:
    return next(filter(None, (find_name(name, columns) for name in names)), None)


def _file_columns(table: Table, problems: list[str]) -> dict[str, str]:
    files: dict[str, str] = {}
    for column in table.header:
        if not _holds_files(table, column):
            continue
        name = _our_name(column)
        if twin := find_name(name, files):
            problems.append(f"{table.path}: `{files[twin]}` and `{column}` both give the {name}. Rename one.")
        else:
            files[name] = column
    if not any(map(is_channel, files)):
        problems.append(
            f"{table.path} has no column of images; its columns are: {', '.join(table.header)}. "
            "Add one, such as `T2w`, with the path of each scan's file."
        )
    return files


def _holds_files(table: Table, column: str) -> bool:
    cells = [row.cells[column] for row in table.rows if not is_missing(row.cells[column])]
    if simplified(column) in (*_IDS, *_SUBJECTS) or all(parse_number(cell) is not None for cell in cells):
        return False
    name = _our_name(column)
    names = (cell.lower().removesuffix(".bz2") for cell in cells)
    return (
        name in (*CONTRASTS, "mask", "image")
        or simplified(column).startswith("dseg")
        or any(names_image(file) or file.endswith(".dcm") for file in names)  # DICOM, in order to refuse it
        or (name in ("T1", "T2") and locate(cells[0], table.path.parent).exists())
    )


def _our_name(column: str) -> str:
    """Return the column's name in the atlas's files, which must be ASCII letters and digits."""
    plain = simplified(column)
    if plain in _MASKS:
        return "mask"
    if plain in ("ignore", "ignoremask"):
        return "ignore"
    if plain in _LABELS:
        return "dseg"
    if plain in _DHCP_LABELS:
        return f"dseg_{plain}"
    letters = re.sub("[^A-Za-z0-9]", "", column)
    if letters.lower().startswith("dseg"):
        return f"dseg_{letters[4:]}".rstrip("_")
    return find_name(column, (*CONTRASTS, "T1", "T2", "image")) or letters or "image"
