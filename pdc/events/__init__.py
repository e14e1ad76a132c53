"""Events: what an operator should know of, and the log that numbers them."""
