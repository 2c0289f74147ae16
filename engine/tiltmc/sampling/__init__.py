"""Where the normals come from, and how they are ordered by importance."""
