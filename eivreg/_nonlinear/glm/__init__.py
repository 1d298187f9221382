"""Logit, probit and Poisson models, `GLM`."""
