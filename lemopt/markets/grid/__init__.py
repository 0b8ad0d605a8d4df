"""The one market on a grid, which `primary`, `network`, `hierarchical` and `nodal` all clear."""
