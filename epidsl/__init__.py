"""A compiler for epidemic models: `load` a `.epi` file, then simulate it or ask for its R0."""

from epidsl.errors import AnalysisError, ModelError, ModelWarning, SimulationError
from epidsl.loader import compile, load, loads
from epidsl.sbml import from_sbml, to_sbml
from epidsl.version import VERSION

__version__ = VERSION

__all__ = [
    "AnalysisError",
    "ModelError",
    "ModelWarning",
    "SimulationError",
    "compile",
    "from_sbml",
    "load",
    "loads",
    "to_sbml",
]


def load_ipython_extension(shell: object) -> None:
    """What `%load_ext epidsl` calls, to add the `%%epi` cell magic."""
    from epidsl.notebook import register

    register(shell)
