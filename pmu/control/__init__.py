"""Events given to a running fleet: their words, their effect, and the port that takes them."""
