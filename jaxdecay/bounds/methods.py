"""Each method is a list of inequalities, and gives the least of them.

Kernels that share a measure are minimised under its integral. Those for a Hermitian matrix and
those for any other never take part together.
"""

from jaxdecay.bounds.kernels.agmon import Agmon
from jaxdecay.bounds.kernels.bernstein import Bernstein, BernsteinAsFallback
from jaxdecay.bounds.kernels.chebyshev_heat import ChebyshevHeat
from jaxdecay.bounds.kernels.chebyshev_resolvent import ChebyshevResolvent
from jaxdecay.bounds.kernels.directed_hopping import DirectedHopping, DirectedHoppingOnEachSide
from jaxdecay.bounds.kernels.directed_walk import DirectedWalk
from jaxdecay.bounds.kernels.faber import Faber, FaberOnEachSide
from jaxdecay.bounds.kernels.gap_ellipse import GapEllipse
from jaxdecay.bounds.kernels.gap_occupation import Occupation
from jaxdecay.bounds.kernels.gap_resolvent import GapChebyshev, GapHopping
from jaxdecay.bounds.kernels.hopping import Hopping
from jaxdecay.bounds.kernels.norm import Norm, NormOfGrowth, NormOnDiagonal
from jaxdecay.bounds.kernels.pivots import Pivots
from jaxdecay.bounds.kernels.scaled import Scaled
from jaxdecay.bounds.kernels.symbol import SymbolOfPoles, SymbolOnHull
from jaxdecay.bounds.kernels.walk import Walk
from jaxdecay.bounds.paper.cauchy_schwarz import CauchySchwarz
from jaxdecay.bounds.paper.closed_form import ClosedForm
from jaxdecay.bounds.paper.demko import Demko
from jaxdecay.bounds.paper.freund import Freund
from jaxdecay.bounds.paper.hochbruck_lubich import HochbruckLubich

BEST, A_PRIORI, KRYLOV = "best", "a-priori", "krylov"
DIRECTED: list[type] = [DirectedHopping, DirectedHoppingOnEachSide]
FABER = [Faber, FaberOnEachSide]
SYMBOL: list[type] = [SymbolOfPoles, SymbolOnHull]
# Each bounds the error of a polynomial of degree below the distance, on the whole spectrum.
BY_POLYNOMIAL: list[type] = [
    ChebyshevHeat,
    ChebyshevResolvent,
    GapChebyshev,
    GapEllipse,
    BernsteinAsFallback,
    Norm,
]

METHODS: dict[str, list[type]] = {
    # It leaves out the paper's kernels, since Chebyshev's lie below them everywhere.
    A_PRIORI: [
        *BY_POLYNOMIAL,
        Walk,
        Hopping,
        Scaled,
        Agmon,
        GapHopping,
        Occupation,
        Pivots,
        *SYMBOL,
        *DIRECTED,
        DirectedWalk,
        *FABER,
    ],
    "chebyshev": [ChebyshevHeat, ChebyshevResolvent, GapChebyshev, NormOnDiagonal],
    "hopping": [Hopping, GapHopping, *DIRECTED],
    "walk": [Walk, DirectedWalk],
    "scaled": [Scaled],
    "agmon": [Agmon],
    "symbol": SYMBOL,
    "pivots": [Pivots, NormOfGrowth],
    "ellipse": [Bernstein, NormOnDiagonal, *FABER],
    "hochbruck-lubich": [HochbruckLubich],
    "cauchy-schwarz": [CauchySchwarz],
    "demko": [Demko],
    "freund": [Freund],
    "closed-form": [ClosedForm],
}
