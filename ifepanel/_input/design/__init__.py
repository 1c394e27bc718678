"""The design: regressors and further effects from evaluated terms, and how variables move them."""
