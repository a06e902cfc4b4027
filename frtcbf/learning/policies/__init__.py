"""Feedback policies for all of X, trained by backpropagation through their rollouts."""
