"""Solve elsewhere: write a program with its name map, and read a solver's answer back."""
