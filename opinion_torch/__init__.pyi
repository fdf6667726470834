from .data.observations import Observations as Observations
from .data.tables import read_table as read_table
from .dynamics.solver import ForwardSolver as ForwardSolver
from .grid import Grid as Grid

__version__: str
