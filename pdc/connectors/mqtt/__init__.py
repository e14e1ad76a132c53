"""MQTT: JSON records or C37.118 frames, with events and reports, under a prefix."""
