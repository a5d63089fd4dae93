"""Models from Hugging Face, through transformers and PEFT.

It imports `data` and `targets`. All files but `options` need the extra.
"""
