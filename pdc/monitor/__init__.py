"""What is watched for in the aligned frames, and their recent history. No I/O."""
