"""MQTT and NATS: publishing aligned frames, and reading them back."""
