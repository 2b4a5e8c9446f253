"""From a `Study` to a `Job`: opens and checks the inputs, chooses the grid and the models, and wires the quantities."""
