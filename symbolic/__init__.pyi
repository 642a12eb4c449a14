from .errors import ComputationError as ComputationError
from .errors import InputError as InputError
from .errors import SymobsError as SymobsError
from .model.calculus import der as der
from .model.calculus import t as t
from .model.loading import library as library
from .model.loading import load as load
from .model.model import Model as Model
