"""Imports point down the list of folders in CONTRIBUTING.md, and name only what is declared."""

import ast
import re
import sys
import tomllib
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions
from importlib.util import resolve_name
from pathlib import Path

import pytest

import daif_sc

SOURCE = Path(daif_sc.__file__).parent
ROOMS = [
    *("__main__", "cli", "_read", "pl", "_estimators", "tl", "get", "pp", "datasets"),
    *("prediction", "markers", "donors", "reference", "storage", "genome", "readers", "checks", "assays", "io"),
    *("interpretation", "heads", "stats", "core"),
    *("core.batch", "core.spectral", "core.fusion", "core.mixture", "core.data", "runtime"),
]


def imports(path):
    package = ".".join(path.parent.relative_to(SOURCE.parent).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from {module} if module != "daif_sc" else ()
            yield from (f"{module}.{alias.name}" for alias in node.names if alias.name != "__version__")


IMPORTS = {
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts): set(imports(path))
    for path in SOURCE.rglob("*.py")
    if path != SOURCE / "__init__.py"
}


def floor(module):
    """The place of a module's folder in `ROOMS`. A folder that is not listed is an error."""
    return max(i for i, room in enumerate(ROOMS) if f"{module}.".startswith(f"daif_sc.{room}."))


def test_imports_point_down():
    own = [(module, name) for module, names in IMPORTS.items() for name in names if name.startswith("daif_sc.")]
    assert [(module, name) for module, name in own if floor(name) < floor(module)] == []


def test_no_modules_import_each_other():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= set(IMPORTS)


@pytest.mark.parametrize("room", ["interpretation", "heads", "stats", "core", "runtime"])
def test_the_method_knows_no_container(room):
    used = {name.split(".")[0] for module, names in IMPORTS.items() if module.split(".")[1] == room for name in names}
    assert not used & {"anndata", "mudata", "muon", "scanpy", "matplotlib"}


def test_the_declared_dependencies_are_those_imported():
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = {re.match(r"[\w-]+", line)[0] for line in project["dependencies"]}
    modules = {name.split(".")[0] for names in IMPORTS.values() for name in names} - sys.stdlib_module_names
    owners = packages_distributions()
    assert {owners[module][0].lower() for module in modules - {"daif_sc", "dask"}} == declared
