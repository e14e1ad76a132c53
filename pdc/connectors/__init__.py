"""Ways in and out other than C37.118. Each connector is a folder, and a line of ``table``."""
