"""The statistical formulas: covariances, corrections, draws and tests. Arrays in, arrays out."""
