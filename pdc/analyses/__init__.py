"""What is worked out from the aligned frames, off the data path. Each analysis is a folder, and a line of ``table``."""
