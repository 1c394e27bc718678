"""Find the estimate: whether it exists and is identified, where to start, and the best optimum.

The fit, every draw and every half panel go through this package and the one solver in
``_kernels``. It takes and returns arrays, and knows nothing of pandas, patsy or statsmodels.
"""
