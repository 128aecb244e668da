"""Each method is a list of inequalities, and gives the least of them.

Kernels that share a measure are minimised under its integral. Those for a Hermitian matrix and
those for any other never take part together.
"""

from jaxdecay.bounds.kernels.agmon import Agmon
from jaxdecay.bounds.kernels.base import Inequality
from jaxdecay.bounds.kernels.bernstein import Bernstein, BernsteinAsFallback
from jaxdecay.bounds.kernels.cauchy_schwarz import CauchySchwarz
from jaxdecay.bounds.kernels.chebyshev_heat import ChebyshevHeat
from jaxdecay.bounds.kernels.chebyshev_resolvent import ChebyshevResolvent
from jaxdecay.bounds.kernels.closed_form import ClosedForm
from jaxdecay.bounds.kernels.demko import Demko
from jaxdecay.bounds.kernels.directed_hopping import DirectedHoppingByEntry, DirectedHoppingByOffset
from jaxdecay.bounds.kernels.directed_walk import DirectedWalk
from jaxdecay.bounds.kernels.faber import Faber, FaberOnEachSide
from jaxdecay.bounds.kernels.freund import Freund
from jaxdecay.bounds.kernels.gap_ellipse import GapEllipse
from jaxdecay.bounds.kernels.gap_occupation import Occupation
from jaxdecay.bounds.kernels.gap_resolvent import GapChebyshev, GapHopping
from jaxdecay.bounds.kernels.hochbruck_lubich import HochbruckLubich
from jaxdecay.bounds.kernels.hopping import Hopping
from jaxdecay.bounds.kernels.norm import Norm, NormOnDiagonal
from jaxdecay.bounds.kernels.scaled import Scaled
from jaxdecay.bounds.kernels.walk import HoppingBesideWalk, Walk

DIRECTED = [DirectedHoppingByOffset(), DirectedHoppingByEntry()]
FABER = [Faber(), FaberOnEachSide()]

METHODS: dict[str, list[Inequality]] = {
    # "best" leaves out the paper's kernels, since Chebyshev's lie below them everywhere.
    "best": [
        ChebyshevHeat(),
        ChebyshevResolvent(),
        Walk(),
        HoppingBesideWalk(),
        Scaled(),
        Agmon(),
        GapChebyshev(),
        GapHopping(),
        Occupation(),
        GapEllipse(),
        BernsteinAsFallback(),
        Norm(),
        *DIRECTED,
        DirectedWalk(),
        *FABER,
    ],
    "chebyshev": [ChebyshevHeat(), ChebyshevResolvent(), GapChebyshev(), NormOnDiagonal()],
    "hopping": [Hopping(), GapHopping(), *DIRECTED],
    "walk": [Walk(), DirectedWalk()],
    "scaled": [Scaled()],
    "agmon": [Agmon()],
    "ellipse": [Bernstein(), NormOnDiagonal(), *FABER],
    "hochbruck-lubich": [HochbruckLubich()],
    "cauchy-schwarz": [CauchySchwarz()],
    "demko": [Demko()],
    "freund": [Freund()],
    "closed-form": [ClosedForm()],
}
