"""Models with a linear predictor and a non-linear mean. `glm` and `cox` share the rest."""
