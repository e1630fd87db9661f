"""The method as one diagram, in SVG: the model above, and the stages of a build below."""

import math
from collections.abc import Sequence

WIDTH, HEIGHT = 1000, 640
TEMPLATE_AGES = (24, 28, 32)
SCAN_AGES = (22.4, 23.3, 24.2, 25.9, 26.8, 27.6, 28.7, 29.9, 31.0, 32.3, 33.5)  # made up
INK, BLUE, ORANGE, GREEN = "#222", "#1f63b5", "#c25a00", "#1d7a46"
ROUND = [
    ("1. Growth", "Register each", "template to the next"),
    ("2. Registration", "Register each scan", "at its own age"),
    ("3. Unbiasing", "Move templates to", "the mean shape"),
    ("4. Averaging", "Average the scans", "with their weights"),
]


def diagram(templates: Sequence[str]) -> str:
    """An HTML page. `templates` are the addresses of a slice at each of `TEMPLATE_AGES`."""
    heads = "".join(
        f'<marker id="{colour[1:]}" viewBox="0 0 10 10" refX="9" refY="5" markerWidth="6" markerHeight="6" '
        f'orient="auto-start-reverse"><path d="M0 0L10 5L0 10z" fill="{colour}"/></marker>'
        for colour in (INK, BLUE, ORANGE)
    )
    return (
        f'<body style="margin:0"><svg width="{WIDTH}" height="{HEIGHT}" font-family="sans-serif">'
        f"{heads}{''.join(model(templates) + stages())}</svg>"
    )


def model(templates: Sequence[str]) -> list[str]:
    parts = [text(20, 28, "The model", size=19, anchor="start", bold=True)]
    for age, address in zip(TEMPLATE_AGES, templates, strict=True):
        x = place(age)
        parts += [
            f'<rect x="{x - 70}" y="65" width="140" height="115" fill="black"/>',
            f'<image x="{x - 70}" y="65" width="140" height="115" href="{address}"/>',
            text(x, 56, f"Template at {age} weeks"),
        ]
        if age != TEMPLATE_AGES[-1]:
            parts += [arrow(f"M{x + 76} 122H{place(age + 4) - 76}", BLUE, both=True)]
            parts += [text(place(age + 2), 110, "growth", BLUE, bold=True)]
    kernel = [(place(28 + d / 10), 345 - 55 * math.exp(-((d / 13) ** 2) / 2)) for d in range(-40, 41)]
    parts += [
        arrow(f"M60 200H{WIDTH - 60}", INK),
        text(WIDTH - 36, 205, "age"),
        *(f'<path d="M{place(age)} 180V200" stroke="{INK}" stroke-width="2"/>' for age in TEMPLATE_AGES),
        *(arrow(f"M{place(age)} 252V204", ORANGE) for age in SCAN_AGES),
        *(f'<circle cx="{place(age)}" cy="264" r="9" fill="{ORANGE}"/>' for age in SCAN_AGES),
        text(20, 304, "Each scan is registered only at its own age,", ORANGE, anchor="start"),
        text(20, 323, "and reaches other ages through growth.", ORANGE, anchor="start"),
        f'<polygon points="{" ".join(f"{x},{y}" for x, y in kernel)}" fill="{GREEN}" opacity="0.3"/>',
        text(WIDTH - 20, 304, "The kernel: how much each scan counts", GREEN, anchor="end"),
        text(WIDTH - 20, 323, "in the template at 28 weeks.", GREEN, anchor="end"),
    ]
    return parts


def stages() -> list[str]:
    parts = [
        text(20, 398, "A build", size=19, anchor="start", bold=True),
        box(20, 420, 170, ("Preparation", "Read each scan,", "and repair its flaws")),
        box(20, 540, 170, ("Affine alignment", "Find its pose", "and its size")),
        arrow("M105 500V538", INK),
        arrow("M190 580H218", INK),
        f'<rect x="220" y="500" width="770" height="130" rx="10" fill="none" stroke="{BLUE}"/>',
        arrow("M895 540V526H315V538", BLUE),
        text(605, 519, "One round. It is repeated, usually four times.", BLUE),
        arrow("M895 500V482", INK),
        box(810, 400, 170, ("Release and report", "Templates, labels,", "growth and norms")),
    ]
    for number, lines in enumerate(ROUND):
        x = 230 + 193 * number
        parts += [box(x, 540, 170, lines), arrow(f"M{x - 23} 580H{x - 2}", INK) if number else ""]
    return parts


def place(age: float) -> float:
    return WIDTH / 2 + 72 * (age - 28)


def text(
    x: float,
    y: float,
    words: str,
    colour: str = INK,
    size: int = 15,
    anchor: str = "middle",
    bold: bool = False,
) -> str:
    style = f'font-size="{size}" font-weight="{700 if bold else 400}" text-anchor="{anchor}" fill="{colour}"'
    return f'<text x="{x}" y="{y}" {style}>{words}</text>'


def arrow(path: str, colour: str, both: bool = False) -> str:
    ends = " ".join(f'marker-{end}="url(#{colour[1:]})"' for end in ["end", *["start"] * both])
    return f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="2" {ends}/>'


def box(x: float, y: float, width: float, lines: Sequence[str]) -> str:
    words = (text(x + width / 2, y + 24 + 21 * n, line, bold=n == 0) for n, line in enumerate(lines))
    return f'<rect x="{x}" y="{y}" width="{width}" height="80" rx="8" fill="#e8eef6"/>{"".join(words)}'
