"""What is known of the devices behind the streams."""
