"""Dewasme et al. (2019): the state and the feed of a digester, from its methane flow alone.

What the paper prints is data in the modules beside this one, and every verdict is computed.
"""

from symobs import Citation, Model, Reproduction

from ._dewasme_2019_errors import Comparison
from ._dewasme_2019_filters import case_1, case_2, experiment, filter_equations

TITLE = "A digester's state and feed from its methane flow"
CITATION = Citation(
    "dewasme2019",
    ("Dewasme, L.", "Sbarciog, M.", "Rocha-Cózatl, E.", "Haugen, F.", "Vande Wouwer, A."),
    2019,
    "State and unknown input estimation of an anaerobic digestion reactor with experimental "
    "validation",
    "Control Engineering Practice",
)
MODELS = ("hill",)


def derive(paper: Reproduction, hill: Model) -> None:
    Comparison(paper, hill).run()
    filter_equations(paper)
    case_1(paper, hill)
    case_2(paper, hill)
    experiment(paper)
