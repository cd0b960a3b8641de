"""The methods that start from line integrals."""
