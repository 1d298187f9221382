"""The methods of the GLM and of Cox's model, which they share."""
