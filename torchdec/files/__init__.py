"""Decoding text, cells and numbers, and writes that survive a crash. It imports no package."""
