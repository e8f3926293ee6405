"""Imports run one way."""

import ast
from pathlib import Path

import pytest

import lie_ekf_core

ROOT = Path(lie_ekf_core.__file__).parent
# Each may import only from those after it.
LAYERS = (
    *("messages", "paper", "localizer"),
    *("localizer.team", "localizer.estimator", "localizer.integrity", "localizer.frontend"),
    *("fleet", "sources", "filter", "kernel", "models", "settings", "stochastic", "groups"),
)
# The paper's method is a set of parts for the `Localizer`, which loads it on demand.
# A `Robot` names the built-in sources' settings, for type checking only.
ALLOWED = {("localizer.localizer", "paper"), ("settings.robot", "sources")}


def layer(module):
    matches = [name for name in LAYERS if f"{module}.".startswith(f"{name}.")]
    return LAYERS.index(max(matches, key=len)) if matches else None


def upward_imports(module, source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in names:
            index = layer(name.removeprefix("lie_ekf_core.")) if "lie_ekf_core." in name else None
            if (
                index is not None
                and index < layer(module)
                and (module, LAYERS[index]) not in ALLOWED
            ):
                yield module, name


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_imports_none_above_it(name):
    paths = sorted(ROOT.joinpath(*name.split(".")).glob("**/*.py"))
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    assert modules
    assert not [
        bad for module, path in modules.items() for bad in upward_imports(module, path.read_text())
    ]


def test_an_upward_import_would_be_found():
    source = "def f():\n    from lie_ekf_core.localizer import team"
    assert list(upward_imports("localizer.estimator.horizon", source))
