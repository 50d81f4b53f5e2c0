"""Time axes, wherever they come from: their zone, their step, and the steps that they lack."""
