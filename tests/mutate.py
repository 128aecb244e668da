"""Show that the suite can fail: halve each kernel in a copy, and expect a test to notice."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
KERNELS = [
    "hochbruck_lubich",
    "chebyshev_heat",
    "_chebyshev_wave",
    "bessel_tail",
    "hopping",
    "demko",
    "freund",
    "chebyshev_resolvent",
    "jacobi_scaled",
    "inverse_sqrt",
    "ellipse",
]
HALVE = """
from jaxdecay._numerics import LOG_2

def _halved(kernel):
    def mutant(*args):
        result = kernel(*args)
        return (result[0] - LOG_2, result[1]) if isinstance(result, tuple) else result - LOG_2

    return mutant


{name} = _halved({name})
"""


def first_failure(name):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".*"))
        sources = Path(folder).glob("jaxdecay/inequalities/*.py")
        (source,) = (path for path in sources if f"def {name}(" in path.read_text())
        source.write_text(source.read_text() + HALVE.format(name=name))
        tests = ["tests/test_formulas.py", "tests/test_paper.py", "-k", "not float32"]
        run = subprocess.run(
            [sys.executable, "-m", "pytest", "-xq", *tests],
            cwd=folder,
            capture_output=True,
            text=True,
        )
    return next(
        (line.split()[1] for line in run.stdout.splitlines() if line.startswith("FAILED")), None
    )


if __name__ == "__main__":
    survivors = []
    for kernel in sys.argv[1:] or KERNELS:
        failure = first_failure(kernel)
        print(f"{kernel}: {failure or 'NOT NOTICED'}", flush=True)
        survivors += [] if failure else [kernel]
    sys.exit(bool(survivors))
