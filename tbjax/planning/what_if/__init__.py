"""Answers to "what if?", quick enough to follow a slider."""
