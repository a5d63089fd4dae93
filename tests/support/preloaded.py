"""What the server of test processes loads once, so that no rank has to."""

import gc
import importlib

gc.disable()  # imports leave little garbage, and collecting it takes a fifth of their time
for name in (
    "torch._dynamo",
    "torchdec.python_api",
    "tensorboard.summary.writer.event_file_writer",
    "tensorboard.backend.event_processing.event_accumulator",
    "sklearn.datasets",
    "sklearn.linear_model",
    "pandas",
    "pytest",
):
    importlib.import_module(name)

importlib.import_module("torchdec.runs.pictures").draw_graph(
    importlib.import_module("torchdec.topology").ring(3, directed=True)
)
gc.freeze()
gc.enable()
