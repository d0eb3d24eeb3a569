"""The file in which finished tasks are kept: one line of JSON for the run, then one for each."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ionchan.base import files
from ionchan.base.errors import InputError

Result = dict[str, Any]

_FORMAT = "ionchan checkpoint"
_FORMAT_VERSION = 2
_LONGEST_HEADER = 1 << 26


@dataclass(frozen=True)
class Checkpoint:
    """Where to keep finished tasks, and by name all that they depend on apart from the seed."""

    path: Path
    identity: Mapping[str, Any]
    from_format_1: Callable[[dict[str, Any]], dict[str, Any]] = dict
    """Turns what format 1 held of a run into what is held now."""

    def resume(self, seed: int) -> dict[int, Result]:
        """The results saved so far, by task number. The file is made if there is none."""
        run = as_stored({**self.identity, "seed": seed})
        with files.reading(self.path):
            is_new = not self.path.exists() or self.path.stat().st_size == 0
        if is_new:
            header = {"format": _FORMAT, "format_version": _FORMAT_VERSION, "run": run}
            files.write_text(self.path, json.dumps(header))
        with files.reading(self.path), self.path.open("rb") as stream:
            self._check(_parsed(stream.readline(_LONGEST_HEADER)), run)
            entries = [_parsed(line) for line in stream]
        return {e["task"]: e["result"] for e in entries if e.keys() == {"task", "result"}}

    def add(self, index: int, result: Result) -> None:
        """Put one result on the disk. It starts its own line, even after a write that was torn."""
        try:
            with self.path.open("ab") as stream:
                stream.write(b"\n" + json.dumps({"task": index, "result": result}).encode())
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be written ({error.strerror}). Put that right and run "
                "again: the work saved so far is kept."
            ) from error

    def _check(self, header: dict[str, Any], run: dict[str, Any]) -> None:
        saved = header.get("run")
        if header.get("format") != _FORMAT or not isinstance(saved, dict):
            raise InputError(f"{self.path}: exists, and is not a checkpoint. Choose another place.")
        if header.get("format_version") == 1:
            saved = as_stored(self.from_format_1(saved))
        elif header.get("format_version") != _FORMAT_VERSION:
            raise InputError(
                f"{self.path}: was saved by a newer ionchan. Upgrade to go on with it."
            )
        keys = [key for key in saved | run if _text(saved.get(key)) != _text(run.get(key))]
        if keys:
            changes = ", ".join(_change(key, saved.get(key), run.get(key)) for key in keys)
            raise InputError(
                f"{self.path}: holds the work of another run, which differs in: {changes}. Use its "
                "settings to go on with it. To start afresh, delete it or choose another place."
            )


def as_stored(content: Any) -> Any:
    """``content`` as it would come back from a JSON file."""
    return json.loads(json.dumps(content, default=lambda array: array.tolist()))


def _parsed(line: bytes) -> dict[str, Any]:
    """A line's content. A damaged line has none, so its task is run again."""
    try:
        content = json.loads(line)
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True)


def _change(key: str, old: Any, new: Any) -> str:
    values = f" ({_text(old)} then, {_text(new)} now)"
    return key + values if len(values) < 100 else key
