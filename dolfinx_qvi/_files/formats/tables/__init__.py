"""Moulds from lists of points and from matrices of heights. ``table.py`` decides which a file is."""
