"""Finding and repairing a scan's flaws, and what its geometry leaves open."""
