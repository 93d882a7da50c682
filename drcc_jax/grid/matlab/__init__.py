"""An interpreter for the arithmetic that MATPOWER case files use.

It has no access to files, processes or Python names: a case file can compute tables, and no more.
"""
