"""An optimizer's step on a network whose agents leave and return."""
