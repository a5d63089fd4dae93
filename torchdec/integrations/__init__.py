"""Other trainers, each joined through its own extension point. It imports `runs` and below."""
