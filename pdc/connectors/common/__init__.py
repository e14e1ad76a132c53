"""What a connector is, and what connectors share."""
