"""Imports run one way, and through public JAX names only."""

import ast
from pathlib import Path

import jaxdecay

PACKAGE = Path(jaxdecay.__file__).parent
LAYERS = [
    "_numerics _tracing",
    "_checks",
    "linalg quadrature",
    "operators functions",
    "inequalities",
    "krylov",
    "bounds",
    "approximate",
    "plot __init__",
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def test_imports():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in imports(path):
            if top == "jaxdecay":
                assert rest[0] == own or HEIGHT[rest[0]] < HEIGHT[own], (path, rest)
            else:
                assert not any(part.startswith("_") for part in rest), (path, top, rest)
