"""One file for each thing that a user can ask for, such as fit, correct or predict.

Each checks its options, joins a labelled sample to the array-level code, and warns by name.
"""
