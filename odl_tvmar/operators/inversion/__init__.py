"""The steps of filtered back-projection for each kind of scan. `FilteredBackProjection` chooses among them."""
