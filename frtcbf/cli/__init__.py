"""What the Hydra commands share."""
