"""Late imports of optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module, or raise an ``ImportError`` that gives the install command."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        command = f'pip install ".[{extra}]"'
        raise ImportError(f"{purpose} needs {module}; in the odl-tvmar source folder, run: {command}") from error
