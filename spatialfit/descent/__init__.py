"""Improve given values: solve their linear part exactly, and go downhill in the rest."""
