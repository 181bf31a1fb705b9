"""Designs of a life test: how many units start, and when the test stops."""

from jaxcensor._core.designs import Complete, Design, Hybrid, Progressive, TypeI, TypeII

__all__ = ["Complete", "Design", "Hybrid", "Progressive", "TypeI", "TypeII"]
