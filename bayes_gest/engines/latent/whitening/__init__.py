"""The states as a function of standard normals, which is what NUTS samples."""
