"""Systems, sets and the Hamiltonian, read from plain data."""
