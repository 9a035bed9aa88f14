"""Take the dummies of factors out of a regression without forming them."""
