"""From a fit to a verdict: every check, its threshold, and the budget of errors."""
