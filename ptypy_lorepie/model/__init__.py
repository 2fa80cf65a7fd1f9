"""What frames would this specimen give? The forward model and its adjoint."""
