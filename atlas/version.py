"""The package's version, and a digest that tells its code apart between versions too."""

import hashlib
from functools import cache
from pathlib import Path

__version__ = "0.3.0"


@cache
def code_digest() -> str:
    """A digest of every source file of the package. An update from git changes it, though not the version."""
    root, digest = Path(__file__).parent, hashlib.sha256(__version__.encode())
    for path in sorted(root.rglob("*.py")):
        digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()
