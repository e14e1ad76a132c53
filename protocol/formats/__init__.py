"""Files and text: what users give us, and what we give them."""
