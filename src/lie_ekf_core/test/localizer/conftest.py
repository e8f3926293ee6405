"""These tests drive the `Localizer` with the simulator. The core can't declare that dependency."""

from importlib.util import find_spec

if find_spec("lie_ekf_tools") is None:
    collect_ignore_glob = ["*"]
