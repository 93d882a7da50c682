"""The case study of Li, Mathieu and Jiang: ``python -m experiments.case_study``."""
