"""The results classes: they hold labels, and delegate the work."""
