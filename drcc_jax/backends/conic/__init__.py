"""CVXPY, cvxpylayers, Clarabel and users' own terms."""
