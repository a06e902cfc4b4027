"""The method alone: the Lightning module and its data, losses, samplers and guides."""
