"""Running a function over many inputs: threads, devices, and chunks on disk."""
