"""Help before a fit: check and explain a model, list the forms, simulate, start a project."""
