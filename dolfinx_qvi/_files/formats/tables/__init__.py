"""Moulds from lists of points and from matrices of heights. ``table.py`` tells them apart."""
