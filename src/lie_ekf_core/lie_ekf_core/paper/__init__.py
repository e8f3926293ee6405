"""The method of Zarei and Chhabra as parts of a `Localizer`. Internal: set `method: paper`."""

from lie_ekf_core.paper.method import paper_method

__all__ = ["paper_method"]
