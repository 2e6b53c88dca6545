"""The optimiser, equations and predictors that the families share."""
