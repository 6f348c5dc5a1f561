"""A compiler for epidemic models: `load` a `.epi` file, then simulate it or ask for its R0."""

from epidsl.errors import AnalysisError, ModelError, ModelWarning, SimulationError
from epidsl.loader import compile, load, loads

__version__ = "0.1.0"

__all__ = [
    "AnalysisError",
    "ModelError",
    "ModelWarning",
    "SimulationError",
    "compile",
    "load",
    "loads",
]
