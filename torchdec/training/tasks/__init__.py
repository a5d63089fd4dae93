"""What a job optimizes: a model on data, a paper's problem, or the user's own objective.

It imports `scoring`, and knows nothing of the job or its loop.
"""

from .model_task import ModelTask
from .objective_task import ObjectiveTask
from .problem_task import PointTask, ProblemTask
from .task import Task
