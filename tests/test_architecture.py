"""The direction of imports, as docs/architecture.md draws it."""

import ast
import graphlib
import subprocess
import sys

import numpy as np

from scip_gtri.relaxation.dense import strengthening
from scip_gtri.relaxation.dense.lifting import lift
from scip_gtri.relaxation.sdp import Rows
from scip_gtri.support.sparse import Entries
from tests.support import ROOT, close, random_problem, solve_problem

LAYERS = [
    {"errors", "support"},
    {"problem"},
    {"cuts", "presolve", "formats"},
    {"relaxation"},
    {"heuristics"},
    {"result"},
    {"search"},
    {"scip"},
    {"trees"},
    {"methods"},
    {"plugins"},
    {"parallel", "proof"},
    {"api"},
]
"""Each imports only from itself and those before it. All other modules come after them."""
FREE_OF_SCIP = {"search"}.union(*LAYERS[:5])
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text())
    for path in (ROOT / "scip_gtri").rglob("*.py")
}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (name if (name := f"{node.module}.{a.name}") in MODULES else node.module for a in node.names)


def package(module):
    return [*module.split("."), ""][1]


def layer(module):
    return next((number for number, names in enumerate(LAYERS) if package(module) in names), len(LAYERS))


# The package itself only lends its version; its names load on first use.
OURS = {name: {other for other in imports(tree) if other in MODULES} - {"scip_gtri"} for name, tree in MODULES.items()}


def test_imports_go_one_way():
    assert [(name, other) for name in OURS for other in OURS[name] if layer(other) > layer(name)] == []
    assert [name for name in OURS if package(name) == "scip" and "formats" in map(package, OURS[name])] == []
    assert len(list(graphlib.TopologicalSorter(OURS).static_order())) == len(MODULES)


def test_the_root_holds_little():
    assert len(list((ROOT / "scip_gtri").glob("*.py"))) <= 10


def test_units_are_converted_in_one_place():
    above = {name: tree for name, tree in MODULES.items() if layer(name) >= layer("scip_gtri.search")}
    users = {
        name for name, tree in above.items() if any(getattr(node, "attr", "") == "unit" for node in ast.walk(tree))
    }
    assert users == {"scip_gtri.search.view", "scip_gtri.search.fallbacks"}  # the second only compares two


def test_the_mathematics_is_free_of_scip():
    users = {name for name, tree in MODULES.items() if any(other.startswith("pyscipopt") for other in imports(tree))}
    assert users and [name for name in users if package(name) in FREE_OF_SCIP] == []


def test_loading_is_delayed_only_in_functions_named_for_that():
    functions = [
        (name, node) for name, tree in MODULES.items() for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)
    ]
    late = [f"{name}.{node.name}" for name, node in functions if any(imports(node))]
    assert late and [name for name in late if "._load_" not in name] == []


def test_nothing_reaches_into_another_objects_private_parts():
    reaching = [
        f"{name}:{node.lineno}"
        for name, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.endswith("__")
        and node.attr not in ("_replace", "_asdict", "_fields", "_exit")
        and ".jit" not in name  # Numba offers no other way to choose a cache
        and ast.unparse(node.value) not in ("self", "cls", "super()")
        and f"self.{node.attr}" not in ast.unparse(tree)  # another object of the same class
    ]
    assert reaching == []


def test_importing_the_package_loads_no_solver():
    script = "import sys, scip_gtri.cli.solve; print(*{'numba', 'scipy', 'cyipopt', 'distributed'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "\n"


def test_one_function_and_one_line_add_a_family_of_cuts(monkeypatch):
    def squares(problem, frame):
        """(1 - s)^2 >= 0."""
        count = frame.order - 1
        columns = np.column_stack([frame.slot[frame.block], frame.packing.diagonal[1:]]).ravel().astype(np.int32)
        entries = Entries(np.arange(0, 2 * count + 1, 2, dtype=np.int32), columns, np.tile([-2.0, 1.0], count))
        return Rows(entries, frame.size, np.full(count, -1.0), np.full(count, np.inf), frame.block, np.zeros(count))

    problem = random_problem(2, 6, rows=2, integers=3)[0]
    before, sdp = solve_problem(problem, method="sdp"), lift(problem, problem.box)
    count = len(strengthening.strengthen(problem, sdp, False).rows.keys)
    monkeypatch.setattr(strengthening, "FAMILIES", (*strengthening.FAMILIES, squares))
    assert len(set(strengthening.strengthen(problem, sdp, False).rows.keys)) == count + sdp.frame.order - 1
    assert close(solve_problem(problem, method="sdp").objective, before.objective)
