"""The identity of a run's mechanism and conditions, which a checkpoint is matched against.

It is what their spec says. A spec leaves out every key that has its default, so a new key changes
the identity only of runs that use it.
"""

import ast
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ionchan.experiment.current import Current
from ionchan.experiment.record import Record
from ionchan.experiment.spec.writing import spec_text
from ionchan.model.elements import Parameter, Rate, State
from ionchan.model.laws import Law, as_law
from ionchan.model.mechanism import Mechanism, exit_law
from ionchan.records import DeadTime

_BUILDERS = {kind.__name__: kind for kind in (Mechanism, State, Rate, Parameter, Record, DeadTime)}
_SCALARS = {"float64": float, "int64": int, "str_": str}
_NAMES = {"inf": float("inf"), "True_": True, "False_": False}


def identity(
    mechanism: Mechanism, records: Sequence[Record], currents: Sequence[Current] = ()
) -> dict[str, Any]:
    """The ``mechanism``, ``records`` and any ``currents`` of a checkpoint.

    The records hold no data, and the currents' is left out.
    """
    spec = tomllib.loads(spec_text(mechanism, records, "", Path(), currents=currents))
    tables = [
        {key: value for key, value in table.items() if (key, value) != ("sampling", "none")}
        for table in spec.get("records", [])
    ]
    # Results are stored in the order of the parameters, so that order counts.
    parts = {key: list(spec[key].items()) for key in ("classes", "states", "rates") if key in spec}
    own = [{k: v for k, v in table.items() if k != "file"} for table in spec.get("currents", [])]
    return {"mechanism": parts, "records": tables} | ({"currents": own} if own else {})


def from_format_1(run: dict[str, Any], mechanism: Mechanism) -> dict[str, Any]:
    """A run of format 1, which held reprs, as it is now written.

    A repr names a law by its class, which is looked for in the present run's ``mechanism``.
    """
    states = {state.name: state for state in mechanism.states}
    used = [as_law(state.law) for state in mechanism.states]
    used += [exit_law(rate, states[rate.source]) for rate in mechanism.rates]
    laws = {type(law).__name__: law for law in used}
    try:
        old, records = (
            _built(ast.parse(run[key], mode="eval").body, laws) for key in ("mechanism", "records")
        )
        if isinstance(records[0], tuple):
            records, unordered = records
            run = {**run, "unordered": list(unordered)}
        return {**run, **identity(old, records)}
    except (KeyError, IndexError, SyntaxError, TypeError, ValueError):
        return run  # It then differs from any present run, and is refused as another's.


def _built(node: ast.expr, laws: dict[str, Law]) -> Any:
    """The value of a repr. Nothing is called but the constructors named above."""
    match node:
        case ast.Tuple(entries):
            return tuple(_built(entry, laws) for entry in entries)
        case ast.UnaryOp(ast.USub(), operand):
            return -_built(operand, laws)
        case ast.Name(name) | ast.Attribute(attr=name):
            return _NAMES[name]
        case ast.Call(ast.Attribute(attr=name), [value]):
            return _SCALARS[name](_built(value, laws))
        case ast.Call(ast.Name(name), [], keywords) if name in _BUILDERS:
            return _BUILDERS[name](**{str(k.arg): _built(k.value, laws) for k in keywords})
        case ast.Call(ast.Name(name)):
            return laws[name]
    return ast.literal_eval(node)
