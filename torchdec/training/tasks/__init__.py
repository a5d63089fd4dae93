"""What a job optimizes: a model on data, a paper's problem, or the user's own objective.

It imports `linear`, and knows nothing of the job or its loop.
"""

from .model_task import ModelTask, Parts
from .objective_task import ObjectiveTask
from .problem_task import PointTask, ProblemTask
from .task import Task
