"""What a job optimizes: a model on data, a paper's problem, or the user's own objective.

It imports `scoring`, and knows nothing of the job or its loop.
"""
