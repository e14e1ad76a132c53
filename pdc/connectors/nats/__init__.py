"""NATS JetStream: C37.118 frames on a subject, kept until they are read."""
