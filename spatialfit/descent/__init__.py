"""Local optimisation: improve given parameter values, with no proof that they are the best.

Three files serve any objective, and the `likelihood` package uses them too:

- `damping`: the loop of damped steps that reaches a local minimum of the smooth parameters;
- `scan`: a coarse-to-fine search along one radius or threshold, where a derivative says nothing;
- `local_search`: alternates those two with a walk along the grids that the model declares.

`levenberg_marquardt` and `criterion_search` apply them to a criterion such as least squares.
`linear_part` solves for the linear parameters; `starts`, `feasibility` and `incumbent` find points
to start from.
"""
