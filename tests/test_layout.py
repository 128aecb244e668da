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


# Methods whose work lies in a module that imports theirs. Each imports it in its own body.
UPWARD = {
    "with_spectrum": {"jaxdecay.spectra.attached", "jaxdecay.spectra.refutation"},
    "with_gap": {"jaxdecay.spectra.refutation"},
    "with_cholesky": {"jaxdecay.spectra.definite"},
    "__init__": {"jaxdecay.spectra.pencil_ends.check_mass"},
    "congruence": {"jaxdecay.operators.algebra.congruence"},
    "sparse_sum": {"jaxdecay.operators.nonhermitian.NonHermitian"},
}


def names_imported(node, function=None):
    """Each import under the node, with the name of the function that it is in."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        yield from ((prefix + alias.name, function) for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from names_imported(
            child, node.name if isinstance(node, ast.FunctionDef) else function
        )


def imports(path):
    """Every import but the `UPWARD` ones; those inside functions and for type checkers too."""
    found = names_imported(ast.parse(path.read_text()))
    return [name for name, function in found if name not in UPWARD.get(function, ())]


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


def test_no_module_patches_a_class_of_another():
    for path in MODULES.values():
        assert not re.findall(r"(?m)^[A-Z]\w+\.\w+ = .*", path.read_text()), path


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
