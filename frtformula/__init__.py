"""Fisher's randomization test for any type of treatment.

The names listed in ``__all__`` are the public interface. Every module below this one,
except `datasets`, is private and may change.
"""

from . import datasets
from .api import frt
from .assignment.designs.bernoulli import Bernoulli
from .assignment.designs.complete import Complete
from .assignment.designs.custom import Custom
from .assignment.designs.panel import Panel
from .assignment.designs.rerandomized import Rerandomized
from .assignment.models.binary import Logit, Probit
from .assignment.models.continuous import Gaussian, LogNormal, TwoPart
from .assignment.models.counts import NegativeBinomial, Poisson
from .assignment.models.multinomial import Multinomial
from .assignment.models.ordinal import Ordinal
from .errors import AssignmentWarning, DataWarning, FRTError, FRTWarning
from .results.compare import compare
from .results.result import FRTResult
from .results.sensitivity import SensitivityResult
from .statistics.bayes_factor import BayesFactor
from .statistics.posterior import Posterior
from .statistics.rank import Rank
from .statistics.residual import Residual

__version__ = "0.3.0"

__all__ = [
    "AssignmentWarning",
    "BayesFactor",
    "Bernoulli",
    "Complete",
    "Custom",
    "DataWarning",
    "FRTError",
    "FRTResult",
    "FRTWarning",
    "Gaussian",
    "LogNormal",
    "Logit",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "Panel",
    "Poisson",
    "Posterior",
    "Probit",
    "Rank",
    "Rerandomized",
    "Residual",
    "SensitivityResult",
    "TwoPart",
    "compare",
    "datasets",
    "frt",
]
