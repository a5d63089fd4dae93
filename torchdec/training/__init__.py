"""A config brought to life: the job, its loop and its folder.

`tasks` has what is optimized and `scoring` how it is judged. An optional part, such as `elastic`,
is a `Feature` in a folder of its own. It imports every package but `experiments` and `cli`.
"""
