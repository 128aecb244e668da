"""Imports run one way, in no circle, and through public JAX names only."""

import ast
import collections
import graphlib
import re
from pathlib import Path

import jaxdecay

PACKAGE = Path(jaxdecay.__file__).parent
LAYERS = [
    "_types _arrays",
    "_jax",
    "_core",
    "operators functions",
    "factor",
    "spectra",
    "bounds",
    "values",
    "computed",
    "verbs",
    "plot __init__",
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(path):
    """Every import, those inside functions and for type checkers too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def test_imports_run_one_way():
    for path in MODULES.values():
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in (name.split(".") for name in imports(path)):
            if top == "jaxdecay":
                assert rest[0] == own or HEIGHT[rest[0]] < HEIGHT[own], (path, rest)
            else:
                assert not any(part.startswith("_") for part in rest), (path, top, rest)


def test_imports_form_no_circle():
    graph = {
        module: {name if name in MODULES else name.rpartition(".")[0] for name in imports(path)}
        for module, path in MODULES.items()
    }
    assert set(MODULES) <= set(graphlib.TopologicalSorter(graph).static_order())


def test_no_rule_of_differentiation_can_be_dropped_by_a_loop():
    plain = re.compile(r"jax\.custom_[jv][vj]p\b|@HostSafeJVP|p\.logaddexp\(|nn\.softplus")
    uses = collections.Counter(
        path.stem for path in MODULES.values() for _ in plain.findall(path.read_text())
    )
    del uses["rules"]
    # Their bodies have true slopes, or keep their rules.
    assert uses == {"calls": 1, "elementary": 1, "slopes": 2}


def test_no_two_classes_share_a_name():
    names = collections.Counter(
        name
        for path in MODULES.values()
        for name in re.findall(r"(?m)^class (\w+)", path.read_text())
    )
    assert names.most_common(1)[0][1] == 1, names.most_common(3)


def test_the_changelog_starts_with_this_version():
    changelog = (PACKAGE.parent / "CHANGELOG.md").read_text()
    assert re.search(r"(?m)^## (\S+)", changelog)[1] == jaxdecay.__version__
