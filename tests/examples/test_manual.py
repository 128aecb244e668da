"""Every Python block in the manual runs, and so does every example."""

import inspect
import re
import runpy
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from oracles import quick_if, random_graph

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay import plot

ROOT = Path(__file__).parents[2]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


@pytest.fixture(autouse=True)
def _as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize(
    "page", [quick_if(page.name != "guide.md", page, id=page.name) for page in PAGES]
)
def test_code_blocks(page, capsys):
    names, pattern = {}, r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?"
    for block, output in re.findall(pattern, page.read_text(), flags=re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
        printed = capsys.readouterr().out
        assert printed == output or not output


def public_names():
    for module in (jd, fn, plot):
        for name in module.__all__:
            if not inspect.ismodule(member := getattr(module, name)):
                yield f"{module.__name__}.{name}", member


def test_every_public_name_has_an_example_and_a_page():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/api/*.md"))
    for name, member in public_names():
        assert "Examples:" in member.__doc__ and ">>>" in member.__doc__, name
        assert f"::: {name}\n" in pages, name


def test_every_public_call_explains_its_parameters_and_its_result():
    calls = dict(public_names())
    for name, member in public_names():
        if inspect.isclass(member) and member is not jd.Approximation:
            own = (key for key in vars(member) if key == "__call__" or not key.startswith("_"))
            calls |= {f"{name}.{key}": getattr(member, key) for key in own}
    for name, call in calls.items():
        if not callable(call) or call in (jd.Operator, jd.Sparse, jd.Approximation, fn.Function):
            continue  # a property, or a class that users do not call
        text = inspect.getdoc(call)
        for parameter in set(inspect.signature(call).parameters) - {"self"}:
            assert re.search(rf"^Args:$.*^    \*?{parameter}: ", text, re.M | re.S), (
                name,
                parameter,
            )
        assert inspect.isclass(call) or "Returns:" in text, name


@pytest.fixture
def run(monkeypatch):
    def run_example(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        assert list(Path().rglob("*.png"))
        return names

    return run_example


@pytest.mark.slow
def test_quickstart(run, capsys):
    run("quickstart", "--size", 14)
    assert "no bound is below its entry" in capsys.readouterr().out


@pytest.mark.slow
def test_quickstart_on_a_file(run, capsys):
    scipy.io.mmwrite("indefinite.mtx", scipy.sparse.coo_array(-random_graph(0, 24)))
    run("quickstart", "indefinite.mtx")
    assert "no bound is below its entry" in capsys.readouterr().out


@pytest.mark.parametrize("figure", [1, pytest.param(7, marks=pytest.mark.slow)])
def test_paper_figures(run, figure):
    run("paper_figures", "--only", figure)


@pytest.mark.slow
def test_matern_field(run):
    assert 4 < run("matern_field", "--size", 32)["fitted_range"] < 9


@pytest.mark.slow
@pytest.mark.parametrize("source", [("--size", 400), ("graph.mtx",)], ids=["mesh", "file"])
def test_spatial_model(run, source):
    scipy.io.mmwrite("graph.mtx", scipy.sparse.eye_array(200, k=1))
    names = run("spatial_model", *source, "--draws", 100)
    for draws, true in zip((names["taus"], names["rhos"]), names["truth"], strict=True):
        assert abs(draws.mean() - true) < 4 * draws.std() < true


def test_graph_heat_kernel(run):
    assert run("graph_heat_kernel", "--size", 150)["error"] <= 1e-6


@pytest.mark.slow
def test_tight_binding(run):
    names = run("tight_binding", "--size", 40, "--doublings", 2)
    assert abs(names["electrons"].value - 20) <= names["electrons"].error
    assert (names["bounds"] >= abs(names["column"]) - names["error"]).all()


@pytest.mark.slow
def test_preconditioner(run):
    steps = run("preconditioner", "--size", 300)["steps"]
    assert steps["preconditioned"] < steps["plain"] / 4


@pytest.mark.slow
def test_halo(run):
    names = run("halo", "--sets", 100)
    halo, ratios = names["halo"], names["bounds"] / names["tails"]
    assert 0.9 < names["bounds"][halo] / (names["BUDGET"] * names["step"]) <= 1
    assert ratios.min() > 0.99 and ratios[halo] < 1.1  # the true tails are an endless grid's


@pytest.mark.slow
def test_conductivity(run):
    with jax.enable_x64(False):
        assert run("conductivity", "--size", 30)["misfit"] < 0.1


@pytest.mark.slow
def test_field_in_a_cube(run):
    names = run("field_in_a_cube", "--size", 24)
    assert abs(names["fitted"] / names["truth"] - 1).max() < 0.4


@pytest.mark.slow
def test_queue_rates(run):
    names = run("queue_rates", "--size", 80)
    assert abs(names["fitted"] - names["truth"]).max() < 0.2
    assert (names["bounds"] >= names["law"]).all()


@pytest.mark.slow
def test_tiles(run):
    names = run("tiles", "--tiles", 3)
    assert names["TOL"] / 4 < names["errors"].max() <= names["TOL"]


def test_finite_elements(run):
    names = run("finite_elements", "--refinements", 3)
    K, M, node = names["K"].toarray(), names["M"].toarray(), names["node"]
    values, vectors = scipy.linalg.eigh(K + names["KAPPA"] ** 2 * M, M)
    exact = vectors @ (values ** -names["ALPHA"] * vectors[node])
    assert np.linalg.norm(names["covariance"] - exact) <= names["error"]
    assert (names["patch"] == (abs(exact) > names["SHARE"] * exact[node])).all()
