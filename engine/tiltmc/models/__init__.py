"""Models: each maps a block of standard normals to what a product observes."""
