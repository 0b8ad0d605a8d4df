"""Solvers for Programs whose rows are the nodes of a graph, and whose variables are its arcs."""
