"""All that differs between the kinds of model: equations, drawing and checks."""
