"""Small dense solvers that know no stage: least squares, and any convex criterion."""
