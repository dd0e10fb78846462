"""Brain images beyond plain volumes: surfaces, meshes, atlases, and images as output."""
