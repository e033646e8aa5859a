"""What is good, and how what misses the target ranks."""
