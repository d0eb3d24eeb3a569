"""Imports run one way, counting those inside functions and under TYPE_CHECKING."""

import ast
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    "truncation", "base", "numerics", "records", "traces", "model", "experiment", "omission",
    "prediction", "simulation", "likelihood", "fitting", "plots", "analysis", "report",
    "api", "ionchan", "app", "cli", "__main__",
]  # fmt: skip


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def layer(module):
    top, _, rest = module.partition(".")
    return top if top == "truncation" or not rest else rest.partition(".")[0]


def named_in(source, module, modules):
    """The modules that a source imports. Only a package's stub imports relatively."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ".".join(filter(None, [module * node.level, node.module]))
            yield from (n if (n := f"{base}.{a.name}") in modules else base for a in node.names)


@cache
def imports():
    """For each of our modules, the others of ours that it imports."""
    paths = [
        path
        for package in ("ionchan", "truncation")
        for pattern in ("*.py", "*.pyi")
        for path in (ROOT / package).rglob(pattern)
    ]
    graph = {module_name(path): set() for path in paths}
    for path in paths:
        module = module_name(path)
        graph[module] |= {*named_in(path.read_text("utf-8"), module, graph)} & graph.keys()
    return graph


def test_hidden_imports_are_counted():
    source = "if TYPE_CHECKING:\n    from a import b\ndef f():\n    from a import c"
    assert set(named_in(source, "m", {"a", "a.b"})) == {"a", "a.b"}


def test_no_module_imports_a_later_layer():
    upwards = [
        (module, other)
        for module, others in imports().items()
        for other in others
        if LAYERS.index(layer(other)) > LAYERS.index(layer(module))
    ]
    assert upwards == []


def test_there_is_no_circle():
    assert len(list(TopologicalSorter(imports()).static_order())) == len(imports())


def test_records_know_nothing_of_transforms():
    used = {layer(o) for m, others in imports().items() if layer(m) == "records" for o in others}
    assert used <= {"base", "numerics", "records"}


def test_the_command_line_and_the_app_call_the_api_alone():
    past_the_api = [
        (module, other)
        for module, others in imports().items()
        for other in others
        if layer(module) in ("cli", "app") and layer(other) not in ("cli", "app", "api", "base")
    ]
    assert past_the_api == []
