"""States as functions of standard normals."""
