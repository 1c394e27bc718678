"""Joins a labelled sample to the array-level inference; the results classes delegate here."""
