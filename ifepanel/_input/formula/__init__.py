"""The formula: its terms as code that can be saved, and run on any rows."""
