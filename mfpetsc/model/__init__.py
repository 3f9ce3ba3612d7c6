"""The discrete model: parts of a velocity and of a cost, each with its own derivative."""
