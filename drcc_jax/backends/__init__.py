"""Solvers: a reduced problem goes in, and its checked optimum and derivative come out."""
