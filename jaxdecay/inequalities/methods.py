"""Each method is a list of inequalities, and gives the least of them.

Kernels that share a measure are minimised under its integral. Those for a Hermitian matrix and
those for any other never take part together.
"""

from jaxdecay.inequalities.agmon import Agmon
from jaxdecay.inequalities.base import Inequality
from jaxdecay.inequalities.bernstein import Bernstein, BernsteinAsFallback
from jaxdecay.inequalities.cauchy_schwarz import CauchySchwarz
from jaxdecay.inequalities.chebyshev_heat import ChebyshevHeat
from jaxdecay.inequalities.chebyshev_resolvent import ChebyshevResolvent
from jaxdecay.inequalities.closed_form import ClosedForm
from jaxdecay.inequalities.demko import Demko
from jaxdecay.inequalities.directed_hopping import DirectedHoppingByEntry, DirectedHoppingByOffset
from jaxdecay.inequalities.directed_walk import DirectedWalk
from jaxdecay.inequalities.faber import Faber, FaberOnEachSide
from jaxdecay.inequalities.freund import Freund
from jaxdecay.inequalities.gap_ellipse import GapEllipse
from jaxdecay.inequalities.gap_occupation import Occupation
from jaxdecay.inequalities.gap_resolvent import GapChebyshev, GapHopping
from jaxdecay.inequalities.hochbruck_lubich import HochbruckLubich
from jaxdecay.inequalities.hopping import Hopping
from jaxdecay.inequalities.norm import Norm, NormOnDiagonal
from jaxdecay.inequalities.scaled import Scaled
from jaxdecay.inequalities.walk import HoppingBesideWalk, Walk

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
