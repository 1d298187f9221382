"""Cox's proportional hazards model, `PHReg`."""
