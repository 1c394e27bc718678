"""The one optimisation package: every fit, draw and half panel goes through it.

It takes and returns arrays, and knows nothing of pandas, patsy or statsmodels.
"""
