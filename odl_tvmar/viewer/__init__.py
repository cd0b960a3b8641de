"""One page that shows a volume in a browser, with no server and no network."""
