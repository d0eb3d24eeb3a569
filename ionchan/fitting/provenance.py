"""What a result records of how it was made."""

import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ionchan.base import files
from ionchan.experiment.experiment import Experiment, input_files


def provenance(problem: Experiment, settings: dict[str, int]) -> dict[str, Any]:
    """The versions, settings and input files that made a result."""
    paths = filter(Path.is_file, dict.fromkeys(input_files(problem)))
    inputs = [{"file": path.name, "sha256": files.sha256(path)} for path in paths]
    settings = {name: int(value) for name, value in settings.items()}
    return {"versions": dict(_versions()), "settings": settings, "inputs": inputs}


@cache
def _versions() -> dict[str, str]:
    packages = ("ionchan", "numpy", "scipy", "numba")
    return {"python": platform.python_version(), **{name: version(name) for name in packages}}
