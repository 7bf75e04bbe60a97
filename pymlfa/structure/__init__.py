"""What the model's equations imply, whichever engine fits them."""
