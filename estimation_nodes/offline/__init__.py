"""Replay of recordings, and what is built on it."""
