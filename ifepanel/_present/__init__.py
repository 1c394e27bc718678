"""Tables and plots. They take plain frames and text, and never import the results."""
