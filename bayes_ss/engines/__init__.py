"""A model bound to its data. `choice.bind` picks the engine, and `base.Engine` is its contract."""
