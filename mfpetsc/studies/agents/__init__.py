"""Drive a finite population with a stored control, and compare it with the mean field."""

from .study import drive_agents

__all__ = ["drive_agents"]
