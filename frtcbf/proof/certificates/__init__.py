"""Proofs for a quadratic W by the S-lemma: matrix tests in place of boxes."""
