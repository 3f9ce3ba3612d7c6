"""What is asked of a model: a planner's optimum, a game's equilibrium, a final density. Each composes its solver."""
