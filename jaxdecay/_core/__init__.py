"""What every layer shares: running a kernel, checks of input, arithmetic, rules and costs."""
