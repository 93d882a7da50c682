"""Learned policies against their rivals, operated through real years."""
