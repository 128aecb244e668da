"""The public calls. Each checks its input, plans, and runs the plan."""
