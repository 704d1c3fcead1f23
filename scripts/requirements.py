"""Print the project's requirements, one a line: `requirements.py oldest|newest`. The oldest are the lower bounds."""

import sys
import tomllib
from pathlib import Path


def list_requirements(*extras: str) -> list[str]:
    """The dependencies in pyproject.toml, and those of some extras."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    return project["dependencies"] + [each for extra in extras for each in project["optional-dependencies"][extra]]


def pin_lower_bound(requirement: str) -> str:
    """`name>=1.2` as `name==1.2`, with any environment marker left alone."""
    versions, semicolon, marker = requirement.partition(";")
    return versions.replace(">=", "==") + semicolon + marker


if __name__ == "__main__":
    needed = list_requirements("control", "files", "lmi")
    if sys.argv[1] == "oldest":
        needed = [pin_lower_bound(each) for each in needed]
    print(*needed, "hypothesis", "pytest", "pytest-timeout", sep="\n")
