import pytest
from processes import preload


@pytest.fixture(autouse=True, scope="session")
def trainers_imported_once():
    preload("lightning", "accelerate", "transformers.trainer", "transformers.models.gpt2", "peft")
