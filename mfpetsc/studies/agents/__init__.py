"""Drive a finite population with a stored control, and compare it with the mean field."""

from mfpetsc.studies.agents.study import drive_agents

__all__ = ["drive_agents"]
