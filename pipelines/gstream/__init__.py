"""Change-point detection for thousands of streams."""
