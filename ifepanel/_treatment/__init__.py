"""Treatment effects: fit the untreated rows, impute the treated ones, and average the gaps.

The sample is one panel of all the complete rows. Every fit hides some of them from the solver.
"""
