"""What the PDC's web port and the fleet's control port share: who may use one, and the server that sees to it."""
