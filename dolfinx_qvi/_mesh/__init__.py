"""Meshes made from other meshes: refinement, partitioning, and the tags that follow."""
