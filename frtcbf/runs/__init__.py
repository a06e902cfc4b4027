"""A whole run: its attempts, checkpoints, folder, loggers, processes and diagnosis."""
