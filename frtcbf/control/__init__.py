"""The safety filter, closed-loop rollouts and export."""
