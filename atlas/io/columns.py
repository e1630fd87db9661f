"""What each column of a cohort table holds, judged by its name and its cells."""

import re
import unicodedata
from dataclasses import dataclass

from atlas.errors import InputError
from atlas.io.ages import parse_number, unit_named
from atlas.io.files import locate
from atlas.io.headers import IMAGE_ENDINGS
from atlas.io.table import Table, is_missing
from atlas.io.text import find_name, simplified, suggestion

CONTRASTS = ("T2w", "T1w", "FLAIR", "PDw", "T2starw", "T1map", "T2map", "FA", "MD")
NO_AGES = "none"
MASK_COLUMNS = ("mask", "ignore")

_IDS = ("id", "scanid", "imageid")
_SUBJECTS = ("subject", "subjectid", "participantid", "participant", "patientid")
_LAST_RESORT_IDS = ("patient", "sub", "case", "scan", "name")  # beside an ID, these may mean anything
_SESSIONS = ("sessionid", "session", "ses")
_MASKS = ("mask", "brainmask")
_LABELS = ("dseg", "seg", "segmentation", "labels", "label", "labelmap", "parcellation")
_AGE = re.compile(r"(scan)?(age|ga|pma|(gestational|gest|postmenstrual)age){1,2}((at)?(scan|mri))?")


@dataclass(frozen=True)
class Columns:
    """The table's column name for each role."""

    id: tuple[str, ...]  # joined by "_" if there are two: a subject and a session
    subject: str | None
    age: str | None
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


def is_age(column: str) -> bool:
    words = [word for word in _words(column) if word != "in" and not unit_named(word)]
    return bool(_AGE.fullmatch("".join(words))) or simplified(column) in ("gw", "gestationalweeks")


def stated_unit(column: str) -> str | None:
    """The unit in a name such as `Age (years)`; the first, in `GA (weeks+days)`."""
    return next(filter(None, map(unit_named, _words(column))), None)


def resembles_age(column: str) -> bool:
    return any(re.fullmatch("ages?|agee|aeg|âge|ga|pma|gest.*|weeks?|time", word) for word in _words(column))


def assign_columns(table: Table, age_column: str | None) -> tuple[Columns, list[str]]:
    """Each column's role, and the problems that leave a role unfilled."""
    problems: list[str] = []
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
        age = _age_column(table, others, age_column)
    except InputError as error:
        age = None
        problems.extend(error.args)
    return Columns(identity, subject, age, weight, files), problems


def _words(column: str) -> list[str]:
    column = unicodedata.normalize("NFKC", column)
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-zA-Z])(?=[A-Z][a-z])", " ", column).lower())


def _first(columns: list[str], names: tuple[str, ...]) -> str | None:
    return next(filter(None, (find_name(name, columns) for name in names)), None)


def _age_column(table: Table, columns: list[str], chosen: str | None) -> str | None:
    if chosen is not None:
        found = find_name(chosen, columns)
        if found is None and chosen.lower() != NO_AGES:
            raise InputError(f"`age_column`: {table.path} has no `{chosen}`. {suggestion(chosen, columns)}")
        return found
    candidates = list(filter(is_age, columns))
    if len(candidates) > 1:
        raise InputError(
            f"{table.path} has several columns that could be the age: {', '.join(candidates)}. "
            f'Choose one with the recipe key `age_column`, as in --set age_column="{candidates[0]}".'
        )
    return next(iter(candidates), None)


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
    endings = (*IMAGE_ENDINGS, ".dcm")  # DICOM is recognised in order to be refused
    return (
        name in (*CONTRASTS, "mask", "image")
        or simplified(column).startswith("dseg")
        or any(re.sub(r"\.(gz|bz2)$", "", cell.lower()).endswith(endings) for cell in cells)
        or (name in ("T1", "T2") and locate(cells[0], table.path.parent).exists())
    )


def _our_name(column: str) -> str:
    """The name in the atlas's files, which must be ASCII letters and digits."""
    plain = simplified(column)
    if plain in _MASKS:
        return "mask"
    if plain in ("ignore", "ignoremask"):
        return "ignore"
    if plain in _LABELS:
        return "dseg"
    letters = re.sub("[^A-Za-z0-9]", "", column)
    if letters.lower().startswith("dseg"):
        return f"dseg_{letters[4:]}".rstrip("_")
    return find_name(column, (*CONTRASTS, "T1", "T2", "image")) or letters or "image"
