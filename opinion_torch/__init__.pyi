from .data.observations import Observations as Observations
from .data.tables import read_table as read_table
from .dynamics.solver import ForwardSolver as ForwardSolver
from .dynamics.terms import Diffusion as Diffusion
from .dynamics.terms import Drift as Drift
from .dynamics.terms import Resets as Resets
from .grid import Grid as Grid
from .kernels.base import Kernel as Kernel
from .kernels.neural import NeuralKernel as NeuralKernel
from .kernels.parametric import ConfidenceBoundKernel as ConfidenceBoundKernel
from .kernels.parametric import PowerLawKernel as PowerLawKernel
from .kernels.piecewise import PiecewiseConstantKernel as PiecewiseConstantKernel

__version__: str
from .optim.gauss_newton import GaussNewton as GaussNewton
from .optim.projected import AdaptiveProjectedGradient as AdaptiveProjectedGradient
from .inference.analysis import analyze as analyze
from .inference.cautions import FitWarning as FitWarning
from .inference.checking import check_model as check_model
from .inference.fitting import fit as fit
from .inference.losses import share_loss as share_loss
from .inference.progress import Progress as Progress
from .inference.result import FitResult as FitResult
from .inference.result import Interrupted as Interrupted
from .inference.uncertainty import intervals as intervals
from .inference.validation import validate as validate
