"""The generators' models, as pure functions: `init`, `step(key, state)` and `sample`."""
