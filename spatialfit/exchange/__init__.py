"""Solve a model elsewhere: export its mixed-integer program, and read a solver's answer back.

`export` writes the program with its `name_map`. `decoding` makes a fit of the answer, which
`solution_files` reads and `claims` judges.
"""
