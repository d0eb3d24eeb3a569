"""Print a pip constraint for the lowest version of each dependency that pyproject.toml allows."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
for requirement in project["project"]["dependencies"]:
    name, _, floor = requirement.partition(",")[0].partition(">=")
    if floor:
        print(f"{name}=={floor}")
