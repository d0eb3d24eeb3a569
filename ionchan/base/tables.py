"""Results as tables: text for a terminal, HTML for a notebook, and JSON."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

_PREFIXES = {"": 1.0, "m": 1e-3, "µ": 1e-6, "n": 1e-9}
_NUMBERS = ["value", "se", "lower", "upper"]


@dataclass(frozen=True)
class Summary:
    """A title, tables of text under their headings, and notes."""

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    notes: tuple[str, ...]

    def as_text(self) -> str:
        width = max(map(len, self.facts))
        facts = "\n".join(f"{name:<{width}}  {value}" for name, value in self.facts.items())
        tables = [f"{heading}\n{table.to_string()}" for heading, table in self.tables.items()]
        notes = [textwrap.fill(note, 96, break_on_hyphens=False) for note in self.notes]
        return "\n\n".join([self.title, facts, *tables, *notes])

    def as_html(self) -> str:
        parts = [f"<h3>{html.escape(self.title)}</h3>"]
        parts.append(pd.Series(self.facts).to_frame().to_html(header=False))
        for heading, table in self.tables.items():
            parts += [f"<h4>{html.escape(heading)}</h4>", table.to_html()]
        return "\n".join(parts + [f"<p>{html.escape(note)}</p>" for note in self.notes])

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """A table with its numbers as text of four digits, and a dash where one is missing."""

    def text(cell: object) -> object:
        if not isinstance(cell, float):
            return cell
        if pd.isna(cell):
            return "-"
        return f"{float(f'{cell:.4g}'):.0f}" if 1e4 <= abs(cell) < 1e6 else f"{cell:.4g}"

    return table.map(text)


def p_text(p: float) -> str:
    """A p-value to two digits, or a bound if it is too small to be accurate."""
    return "-" if pd.isna(p) else "<1e-16" if p < 1e-16 else f"{p:.2g}"


def percent(alpha: float) -> str:
    """The confidence level 1 − ``alpha``, such as "95%"."""
    return f"{100 * (1 - alpha):g}%"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reported(ABC):
    """A result made of tables. They are in SI units, and a column's name ends with its unit."""

    title: str
    notes: tuple[str, ...]
    """What the tables leave out, and how to read them."""
    _inputs: tuple[Path, ...] = field(default=())

    _TABLES: ClassVar[dict[str, str]]
    """The file of each attribute that is a table."""

    @abstractmethod
    def summary(self) -> Summary:
        """Tables that print as text, and show as HTML in a notebook."""

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _facts(self) -> dict[str, Any]:
        """What its JSON holds beside the tables."""
        return {}


def as_json(result: Reported) -> dict[str, Any]:
    """Each table as a list of rows, with null for a number that is missing or infinite."""

    def cell(value: object) -> object:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    tables = {
        name: [
            {column: cell(value) for column, value in row.items()}
            for row in getattr(result, name).reset_index().to_dict("records")
        ]
        for name in result._TABLES
    }
    return {"title": result.title, **result._facts(), **tables, "notes": list(result.notes)}


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """A table as text, in milliseconds and micromolar and with words for headings."""

    columns = {}
    for name, column in table.items():
        for ending, unit, factor in [("_s", " (ms)", 1e3), ("_molar", " (uM)", 1e6)]:
            if name.endswith(ending):
                name, column = name.removesuffix(ending) + unit, column * factor
        columns[name.replace("_", " ")] = column
    return formatted(pd.DataFrame(columns)).rename_axis([None] * table.index.nlevels)


def for_people(table: pd.DataFrame) -> pd.DataFrame:
    """A table of estimates and their ``unit`` as text, with no empty column.

    Each time and concentration gets the prefix that suits its value.
    """
    prefixes = [
        next((p for p, size in _PREFIXES.items() if value >= 0.99995 * size), "n")
        if unit in ("s", "M") and value > 0
        else ""
        for value, unit in zip(table["value"], table["unit"], strict=True)
    ]
    table = table.copy()
    numbers = table.columns.intersection([*_NUMBERS, "uncorrected"])
    table[numbers] = table[numbers].div([_PREFIXES[prefix] for prefix in prefixes], axis=0)
    table["unit"] = [prefix + unit for prefix, unit in zip(prefixes, table["unit"], strict=True)]
    text = formatted(table)
    return text.loc[:, ~text.isin(["", "-"]).all()]
