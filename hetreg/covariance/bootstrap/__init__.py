"""The pairs and wild bootstraps: their draws, their refits, and inference from them."""
