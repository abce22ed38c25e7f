"""The structure that docs/architecture.md describes."""

import ast
import re
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter

import pytest

from tests.helpers import ROOT

LAYERS = [
    ["_limits", "_options", "_parallel", "_typing", "_warnings", "exceptions", "datasets"],
    ["_core"],
    ["_glm"],
    ["_data"],
    ["_layouts", "_formula"],
    ["_analysis"],
    ["_sklearn"],
    ["_regression"],
    ["devices", "models", "_impute"],
    ["_checks"],
    ["_imputers"],
    ["_prepare"],
    ["_stacked_test", "_selection", "_pooling", "_transformer"],
    ["inference"],
    ["plotting"],
]
DATA = ("sksmi._data", "sksmi._layouts")
LEVEL = {package: level for level, packages in enumerate(LAYERS) for package in packages}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): (
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.glob("sksmi/**/*.py")
}


@cache
def imports(module):
    """Return what a module imports anywhere, inside functions and type-checking blocks too."""
    imported = set()
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.Import):
            imported.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            imported.update(name if name in SOURCES else node.module for name in names)
    return frozenset(imported)


@pytest.mark.parametrize("package", sorted({m.split(".")[1] for m in SOURCES if "." in m}))
def test_imports_point_down(package):
    for module in (m for m in SOURCES if m.split(".")[1:2] == [package]):
        used = {name.split(".")[1] for name in imports(module) & SOURCES.keys()} - {package}
        allowed = {name for name, level in LEVEL.items() if level < max(LEVEL[package], 1)}
        assert used <= allowed, module
        if package in ("_core", "_glm"):
            assert not {name.split(".")[0] for name in imports(module)} & {"pandas", "sklearn"}


@pytest.mark.parametrize("package", ["_core", "_glm", "_regression", "_impute"])
def test_code_that_computes_results_never_imports_the_checks(package):
    modules = [module for module in SOURCES if module.startswith(f"sksmi.{package}.")]
    assert modules
    for module in modules:
        assert not any(name.startswith("sksmi._checks") for name in imports(module)), module


def test_there_are_no_import_circles():
    graph = {module: imports(module) & SOURCES.keys() for module in SOURCES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_private_parts_of_the_data_layer_stay_there():
    inside = "".join(text for name, text in SOURCES.items() if name.startswith(DATA))
    private = set(re.findall(r"(?:self\.|    def )(_[a-z]\w*)", inside))
    assert "_imputed_data" in private
    for name, text in SOURCES.items():
        if not name.startswith(DATA):
            assert not private & set(re.findall(r"(?<!self)(?<!sksmi)\.(_\w+)", text)), name


def test_any_is_rare():
    text = "".join(SOURCES.values())
    assert len(re.findall(r"\bAny\b", text)) <= 20 * text.count("\n") / 1000


def test_one_name_means_one_thing():
    classes = re.findall(r"^class (\w+)", "".join(SOURCES.values()), re.MULTILINE)
    imputer = "".join(text for name, text in SOURCES.items() if name.startswith("sksmi._impute"))
    constants = ", ".join(re.findall(r"^([A-Z_][A-Z_, ]*) =", imputer, re.MULTILINE)).split(", ")
    for names in (classes, constants):
        assert [name for name, count in Counter(names).items() if count > 1] == []


def test_the_imputer_never_asks_which_likelihood_it_has():
    for name, text in SOURCES.items():
        if name.startswith("sksmi._impute"):
            assert not re.search(r"isinstance\([^)]*(likelihood|family|law)", text), name


def name_tests(source):
    """Return the lines that read a class's module, or that compare, search or look up its name."""
    lines = []
    for parent in ast.walk(ast.parse(source)):
        inspects = isinstance(parent, ast.Compare | ast.Call | ast.Attribute | ast.Subscript)
        forbidden = ["__module__", "__qualname__", "__name__"] if inspects else ["__module__"]
        for node in ast.iter_child_nodes(parent):
            if isinstance(node, ast.Attribute) and node.attr in forbidden:
                lines.append(node.lineno)
    return lines


@pytest.mark.parametrize(
    "source",
    [
        "'Search' in type(model).__name__",
        "re.search('Search', type(model).__name__)",
        "type(model).__name__.endswith('CV')",
        "library = cls.__module__",
    ],
)
def test_a_decision_by_name_is_noticed(source):
    assert name_tests(source) == [1]


def test_no_decision_depends_on_the_name_of_a_class_or_of_its_module():
    for name, text in SOURCES.items():
        if not name.startswith("sksmi._impute."):
            assert name_tests(text) == [], name
