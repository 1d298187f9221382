"""The two methods for validated rows, with the stages that they share."""
