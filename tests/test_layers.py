import ast
from pathlib import Path

import gym_resetting

PACKAGE = Path(gym_resetting.__file__).parent
LAYERS = [
    {"_archives", "_checks", "_events", "_files", "_identity", "_jit", "_machine", "_progress"},
    {"protocols", "model", "grid"},
    {"envs", "foreign"},
    {"snapshots"},
    {"backtrack"},
    {"wrappers"},
    {"learners", "engines", "sb3", "analysis"},
    {"sweeps"},
    {"plots", "api", "experiments"},
    {"cli", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def test_imports_run_one_way():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        importer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gym_resetting"):
                names = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(HEIGHT[n] <= HEIGHT[importer] for n in names if n != "__version__"), path


def test_every_public_name_resolves():
    assert all(getattr(gym_resetting, name).__name__ == name for name in gym_resetting.__all__)
