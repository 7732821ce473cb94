"""The tree shows the design: layers, no circles, and one stated job for each folder."""

import ast
import graphlib
import re
from collections import Counter

import pytest

from tests.places import ROOT

PACKAGE = ROOT / "daskinterp"
FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in PACKAGE.rglob("*.py")
}
FOLDERS = sorted(name for name, file in FILES.items() if file.name == "__init__.py" and name != "daskinterp")
LAYERS = """algebra terms signals storage readers exports engine methods model fitting nets scores report settings
cluster pipeline cli""".split()  # noqa: SIM905


def imports(source):
    """Every module that a text imports: at its top, in functions, and for types alone."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            found |= {full if (full := f"{node.module}.{one.name}") in FILES else node.module for one in node.names}
    return found


IMPORTS = {name: imports(file.read_text(encoding="utf-8")) for name, file in FILES.items()}


def circle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_no_circle_of_imports():
    assert circle(IMPORTS) is None


def test_an_import_for_types_alone_would_close_a_circle():
    added = imports("if TYPE_CHECKING:\n    from daskinterp.engine.reading import inputs")
    assert "daskinterp.engine.reading.scan" in circle(IMPORTS | {"daskinterp.engine.reading.scan": added})


def test_no_circle_among_sibling_folders():
    graph = {folder: set() for folder in FOLDERS}
    for name, imported in IMPORTS.items():
        for own in (folder for folder in FOLDERS if name.startswith(f"{folder}.")):
            siblings = (one for one in FOLDERS if one != own and one.rpartition(".")[0] == own.rpartition(".")[0])
            graph[own] |= {one for one in siblings if any(other.startswith(f"{one}.") for other in imported)}
    assert circle(graph) is None


def test_nothing_inside_imports_from_the_top():
    assert not [name for name, imported in IMPORTS.items() if "daskinterp" in imported]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_up(layer):
    imported = {one for name, found in IMPORTS.items() if name.split(".")[1:2] == [layer] for one in found}
    own = {name.split(".")[1] for name in imported if name.startswith("daskinterp.")}
    assert not own & set(LAYERS[LAYERS.index(layer) + 1 :])
    assert layer not in LAYERS[:2] or not {name.split(".")[0] for name in imported} & {"dask", "xarray", "zarr"}
    assert layer not in ("report", "cluster", "pipeline", "cli") or "engine" not in own


def test_the_architecture_page_lists_the_layers_in_order():
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), re.M)
    assert [name for name in listed if f"daskinterp.{name}" in FOLDERS] == LAYERS
    assert set(LAYERS) == {folder.split(".")[1] for folder in FOLDERS}


@pytest.mark.parametrize("folder", FOLDERS)
def test_each_folder_states_its_job(folder):
    assert ast.get_docstring(ast.parse(FILES[folder].read_text(encoding="utf-8")))


def test_no_two_files_share_a_name():
    names = Counter(file.name for file in FILES.values() if file.name != "__init__.py")
    assert not [name for name, count in names.items() if count > 1]


def test_the_tests_mirror_the_package():
    folders = {file.parent.relative_to(ROOT / "tests") for file in (ROOT / "tests").rglob("test_*.py")}
    assert not [folder for folder in folders if not (PACKAGE / folder).is_dir()]
