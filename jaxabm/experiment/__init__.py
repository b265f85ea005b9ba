"""Configs, data files, and the commands."""
