"""Models from Hugging Face, through transformers and PEFT.

It imports no other package of torchdec. All files but `options` need the extra.
"""
