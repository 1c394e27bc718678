"""The entrance: formulas, data frames and arrays become a checked sample."""
