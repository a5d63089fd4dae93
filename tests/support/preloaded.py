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
    "torchdec.training.private.statistics",
    "torchdec.training.private.gradients",
    "torchdec.pretrained.base",
    "transformers.models.bert.modeling_bert",
    "torch.utils.serialization",
    "cryptography.hazmat.backends.openssl",
    "pytest",
    "shortcuts",
):
    importlib.import_module(name)

importlib.import_module("sklearn.datasets").load_digits()
importlib.import_module("torchdec.config").load_layers(None, []).config()  # builds the validators

# Drawing takes as long as a short run. The tests that look at a picture run in their own process.
pictures = importlib.import_module("torchdec.runs.pictures")
ring = pictures.draw_graph(importlib.import_module("torchdec.topology").ring(3))
pictures.draw_graph = lambda topology: ring
gc.freeze()
gc.enable()
