"""Covariances, corrections, the bootstrap and partial effects: arrays in, arrays out."""
