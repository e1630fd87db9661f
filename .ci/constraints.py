"""Print constraints.txt: the installed version of everything that the package and its tests require."""

import tomllib
from importlib.metadata import distribution
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version


def pin(requirement: Requirement, pins: dict[str, str]) -> None:
    installed = distribution(requirement.name)
    pins[canonicalize_name(requirement.name)] = Version(installed.version).public  # no "+cpu"
    extras = requirement.extras or {""}
    for needed in map(Requirement, installed.requires or []):
        applies = not needed.marker or any(needed.marker.evaluate({"extra": extra}) for extra in extras)
        if applies and (needed.extras or canonicalize_name(needed.name) not in pins):
            pin(needed, pins)


if __name__ == "__main__":
    pins: dict[str, str] = {}
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    for line in project["dependencies"] + project["optional-dependencies"]["test"]:
        pin(Requirement(line), pins)
    pins.pop("triton", None)  # a CUDA build of torch asks for a version of its own
    print("# The tested versions (Python 3.11, Linux), written by `make constraints`.")
    print("\n".join(f"{name}=={version}" for name, version in sorted(pins.items())))
