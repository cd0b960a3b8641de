"""The route for images that are already reconstructed. The trained model itself is in `learned`."""
