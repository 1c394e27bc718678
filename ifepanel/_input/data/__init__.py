"""Columns, labels and calendars, whatever library and dtype they come in."""
