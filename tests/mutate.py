"""Show that the suite can fail: weaken each certificate in a copy, and expect a test to notice."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
# Each class or function in jaxdecay/bounds, and the tests that should notice.
MUTANTS = {
    "HochbruckLubich": "test_hochbruck_lubich",
    "CauchySchwarz": "test_listed_entries_of_a_kronecker_sum",
    "ChebyshevHeat": "test_chebyshev_laplace",
    "_chebyshev_wave": "test_chebyshev_for_a_propagator",
    "bessel_tail": "test_chebyshev_laplace",
    "ChebyshevResolvent": "test_real_cauchy_kernels",
    "Demko": "test_real_cauchy_kernels",
    "Freund": "test_freund",
    "ClosedForm": "test_closed_form",
    "ellipse": "test_ellipse",
    "Hopping": "test_hopping",
    "Walk": "test_the_walk_touches_an_exponential",
    "ChainWalk": "test_far_entries_of_a_batch_of_chains_are_tight",
    "log_bessel": "test_the_walk_touches_an_exponential",
    "log_by_nodes": "test_the_nodes_touch_a_wide_band",
    "DirectedWalk": "test_the_directed_walk_touches_both_sides",
    "Scaled": "test_scaled",
    "Norm": "test_a_callable_is_read_when_it_is_wrapped",
    "Agmon": "test_agmon_is_hopping_on_a_uniform_chain",
    "GapChebyshev": "test_the_envelope_of_an_inverse_across_a_gap",
    "GapHopping": "test_the_hopping_bound_across_a_gap",
    "GapEllipse": "test_the_envelope_of_any_function_across_a_gap",
    "DirectedHopping": "test_directed_hopping_is_chernoffs_bound",
    "Faber": "test_faber_on_a_jordan_block",
    "Occupation": "test_the_envelope_of_a_projector",
    "TiltedBound": "test_the_symbol_touches_the_inverse_of_a_chain",
    "Pivots": "test_a_measure_of_one_sign_gives_the_entries",
}
HALVE = """

def _halved(kernel):
    def mutant(*args):
        result = kernel(*args)
        if callable(result):
            return _halved(result)
        return (result[0] - 0.7, result[1]) if isinstance(result, tuple) else result - 0.7

    return mutant


{name} = _halved({name})
"""


# Each kernel that returns an error, by its file; that result's place; and the tests to notice.
BY_POLYNOMIAL = "test_an_error_is_nearly_attained_by_a_polynomial"
ERRORS = {
    "iterate_columns": ("values/polynomial/iterate.py", 1, BY_POLYNOMIAL),
    "iterate_product": ("values/polynomial/iterate.py", 1, BY_POLYNOMIAL),
    "_entries": ("values/polynomial/entries.py", 1, BY_POLYNOMIAL),
    "_finished": ("values/polynomial/matrix/diagonal.py", 1, BY_POLYNOMIAL),
    "estimate": ("values/sampled/estimates.py", 1, "test_an_error_is_nearly_attained_by_sampling"),
    "squared_times": ("values/nonhermitian/squaring.py", 1, "nearly_attained_by_squaring"),
    "times_block": ("values/rational/sums.py", 1, "test_an_error_is_nearly_attained_by_a_solve"),
    "by_series": ("values/pencil/sums.py", 1, "test_the_error_is_nearly_attained_by_a_pencil"),
    "_with_errors": ("computed/entries.py", 0, "test_a_column_of_a_medium"),
    "_scaled": ("computed/majorant.py", 0, "test_tails_and_radii_hold_in_every_norm"),
}
# Each that returns one bound, by its file; and the tests to notice.
SIZES = {
    "Patches.error": ("values/patches/solves.py", "the_error_of_the_patches_is_nearly_attained"),
    "errors_by_comparison": ("factor/comparison.py", "bounds_an_error_in_each_entry"),
    "apart": ("computed/halos/differences.py", "test_the_pad_meets_the_tolerance"),
    "of_entries": ("computed/profiles.py", "test_tails_and_radii_hold_in_every_norm"),
    "_joined": ("computed/slab_sums.py", "test_tails_and_radii_hold_in_every_norm"),
}
# Each that picks an end by its second argument, a sign; by its file; and the tests to notice.
ENDS = {"_slowest_row": ("computed/majorant.py", "survives_beyond_an_absorbing_patch")}
OTHER_END = """

_right_end = {name}
{name} = lambda matrix, sign: _right_end(matrix, -sign)
"""
HALVE_SIZE = """

_whole = {name}
{name} = lambda *args, **options: _whole(*args, **options) / 2
"""
HALVE_ERROR = """

def _with_half_the_error(kernel):
    def mutant(*args, **options):
        result = kernel(*args, **options)
        parts = [part / 2 if k == {place} else part for k, part in enumerate(result)]
        return getattr(type(result), "_make", tuple)(parts)

    return mutant


{name} = _with_half_the_error({name})
"""


def mutate(name, folder):
    """Change the copy, and return the tests that should notice."""
    if name in ERRORS:
        path, place, tests = ERRORS[name]
        source, change = Path(folder, "jaxdecay", path), HALVE_ERROR.format(name=name, place=place)
    elif name in SIZES:
        path, tests = SIZES[name]
        source, change = Path(folder, "jaxdecay", path), HALVE_SIZE.format(name=name)
    elif name in ENDS:
        path, tests = ENDS[name]
        source, change = Path(folder, "jaxdecay", path), OTHER_END.format(name=name)
    else:
        is_class, tests = name[0].isupper(), MUTANTS[name]
        definition = f"{'class' if is_class else 'def'} {name}("
        sources = Path(folder).glob("jaxdecay/bounds/*/*.py")
        (source,) = (path for path in sources if definition in path.read_text())
        method = ".at" if name == "Agmon" else ".log_bound"
        change = HALVE.format(name=name + method if is_class else name)
    source.write_text(source.read_text() + change)
    return tests


def first_failure(name):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".*"))
        tests = mutate(name, folder)
        files = [p for p in Path(folder).glob("tests/**/test_*.py") if tests in p.read_text()]
        command = [sys.executable, "-m", "pytest", "-xq", "-m", "", "-k", tests, *files]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    failures = (line.split()[1] for line in run.stdout.splitlines() if line.startswith("FAILED"))
    return next(failures, None)


if __name__ == "__main__":
    survivors = []
    for kernel in sys.argv[1:] or [*MUTANTS, *ERRORS, *SIZES, *ENDS]:
        failure = first_failure(kernel)
        print(f"{kernel}: {failure or 'NOT NOTICED'}", flush=True)
        survivors += [] if failure else [kernel]
    sys.exit(bool(survivors))
