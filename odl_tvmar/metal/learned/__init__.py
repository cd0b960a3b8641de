"""The trained method for images: two small networks, and the reprojections that they are given."""
