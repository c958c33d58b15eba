"""Reads the dataset files that people have: arrays, tables, token files and images."""
